//! Where each part of a configuration runs, for the lints that no module can decide alone.

use foldhash::HashMap;

use crate::site::Listing;
use crate::text::Place;
use crate::{Instance, ModuleId, Section};

/// Where each definition, such as a policy, runs. It goes by place, because instances share files.
#[derive(Default)]
pub struct Usage(HashMap<Place, Reach>);

#[derive(Default)]
pub struct Reach {
    pub sections: Vec<Section>,
    /// Something that may have added to the reply before the definition starts.
    pub reply_from: Option<String>,
}

impl Usage {
    /// `running` has every instance with each section that it can run in, and `sites` what each
    /// site lists.
    pub(crate) fn survey(
        instances: &[Instance],
        mut running: Vec<(ModuleId, Section)>,
        sites: &[&[Listing]],
        proxies: bool,
    ) -> Self {
        let mut reply_sources = HashMap::default();
        for listed in sites {
            find_reply_sources(instances, listed, proxies, &mut reply_sources);
        }
        let mut usage = Self::default();
        running.sort_unstable();
        for (id, section) in running {
            for place in instances[id.0].module.definitions_run(section) {
                let reach = usage.0.entry(place).or_default();
                if !reach.sections.contains(&section) {
                    reach.sections.push(section);
                }
                if reach.reply_from.is_none() {
                    reach.reply_from = reply_sources.get(&(id, section)).cloned();
                }
            }
        }
        usage
    }

    /// `None` if nothing runs the definition at `place`.
    pub fn of(&self, place: &Place) -> Option<&Reach> {
        self.0.get(place)
    }
}

/// Follows a login that is accepted through one site, whose listings are in that order.
fn find_reply_sources(
    instances: &[Instance],
    listed: &[Listing],
    proxies: bool,
    sources: &mut HashMap<(ModuleId, Section), String>,
) {
    let mut source = None;
    for listing in listed {
        match listing.section {
            Section::PostAuth if proxies && source.is_none() => {
                source = Some("a home server".to_owned());
            }
            Section::Authorize | Section::Authenticate | Section::PostAuth => {}
            _ => continue,
        }
        let instance = &instances[listing.module.0];
        if let Some(source) = &source {
            sources.insert((listing.module, listing.section), source.clone());
        } else if instance.module.adds_to_reply(listing.section) {
            source = Some(format!("`{}` in {}", instance.name, listing.section));
        }
    }
}
