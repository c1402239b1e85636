//! Where each part of a configuration runs, for the lints that no module can decide alone.

use foldhash::HashMap;

use crate::site::Listing;
use crate::{Instance, Instances, ModuleId, Section};
use radgate_source::{Location, Place};

#[derive(Default)]
pub struct Usage {
    /// Where each definition, such as a policy, runs. It goes by place, because instances share files.
    definitions: HashMap<Place, Reach>,
    listings: HashMap<ModuleId, Vec<Listed>>,
}

#[derive(Default)]
pub struct Reach {
    pub sections: Vec<Section>,
    /// Something that may have added to the reply before the definition starts.
    pub reply_from: Option<String>,
    /// The reply may hold something when its module starts.
    pub reply_may_be_filled: bool,
}

/// One mention of an instance in a section.
pub struct Listed {
    pub section: Section,
    pub location: Location,
    /// Nothing that runs earlier can have added to the reply.
    pub reply_is_empty: bool,
    /// The site's `authenticate` has an entry for the Auth-Type that is named like the instance.
    pub is_authenticator: bool,
    /// Something earlier in the section may have found the user's password.
    pub follows_a_store: bool,
}

/// What one site lists, in the order of its sections.
pub(crate) struct SiteListings<'a> {
    pub(crate) listed: &'a [Listing],
    pub(crate) authenticates_implicitly: bool,
    /// Some realm has a pool.
    pub(crate) proxies: bool,
}

impl Usage {
    /// `running` has every instance with each section that it can run in.
    pub(crate) fn survey(
        instances: &[Instance],
        kinds: &Instances,
        mut running: Vec<(ModuleId, Section)>,
        sites: &[SiteListings],
    ) -> Self {
        let mut usage = Self::default();
        let mut reply_sources = HashMap::default();
        for site in sites {
            find_reply_sources(instances, site.listed, site.proxies, &mut reply_sources);
            usage.add_listings(instances, kinds, site);
        }
        running.sort_unstable();
        for (id, section) in running {
            let listed = usage.listings_of(id).iter();
            let mut here = listed.filter(|listed| listed.section == section).peekable();
            let reply_is_empty = here.peek().is_some() && here.all(|listed| listed.reply_is_empty);
            let module = instances[id.0].capabilities().control_flow;
            for place in module
                .iter()
                .flat_map(|module| module.definitions_run(section))
            {
                let reach = usage.definitions.entry(place).or_default();
                if !reach.sections.contains(&section) {
                    reach.sections.push(section);
                }
                if reach.reply_from.is_none() {
                    reach.reply_from = reply_sources.get(&(id, section)).cloned();
                }
                reach.reply_may_be_filled |= !reply_is_empty;
            }
        }
        usage
    }

    fn add_listings(&mut self, instances: &[Instance], kinds: &Instances, site: &SiteListings) {
        let (mut filled_in, mut stores_in) = (Vec::new(), Vec::new());
        for Listing {
            module: id,
            section,
            location,
        } in site.listed
        {
            let instance = &instances[id.0];
            let is_filled = |earlier| filled_in.contains(earlier);
            let reply_is_empty = !is_filled(section)
                && !sections_before(*section).iter().any(is_filled)
                && !site.may_inherit_reply(*section);
            let named = instance.named_auth_type;
            self.listings.entry(*id).or_default().push(Listed {
                section: *section,
                location: location.clone(),
                reply_is_empty,
                follows_a_store: stores_in.contains(section),
                is_authenticator: named.is_some_and(|named| site.authenticates(named, instances)),
            });
            if kinds.may_find_users(*id) && instance.auth_type.is_none() {
                stores_in.push(*section);
            }
            if !kinds.declares_reply_items(*id)
                || instance.adds_to_reply(*section)
                || !instance.calls(*section).is_empty()
            {
                filled_in.push(*section);
            }
        }
    }

    /// `None` if nothing runs the definition at `place`.
    pub fn of(&self, place: &Place) -> Option<&Reach> {
        self.definitions.get(place)
    }

    pub fn listings_of(&self, id: ModuleId) -> &[Listed] {
        self.listings.get(&id).map_or(&[], Vec::as_slice)
    }
}

impl SiteListings<'_> {
    pub(crate) fn listed_in(&self, section: Section) -> impl Iterator<Item = &Listing> {
        let listed = self.listed.iter();
        listed.filter(move |listing| listing.section == section)
    }

    /// Whether this Auth-Type picks an entry of `authenticate`.
    pub(crate) fn authenticates(&self, auth_type: u32, instances: &[Instance]) -> bool {
        self.listed_in(Section::Authenticate).any(|listing| {
            let instance = &instances[listing.module.0];
            [instance.named_auth_type, instance.auth_type].contains(&Some(auth_type))
        })
    }

    /// Whether the reply may hold what came from outside the listed modules, such as a home server's
    /// attributes. A policy can proxy without a realm.
    fn may_inherit_reply(&self, section: Section) -> bool {
        let has = |section| self.listed_in(section).next().is_some();
        match section {
            Section::PostAuth => self.proxies || has(Section::PreProxy) || has(Section::PostProxy),
            Section::PostAuthReject | Section::PreProxy | Section::SendCoa => true,
            _ => false,
        }
    }
}

/// The sections whose additions to the reply are still there when `section` starts. The reply is
/// emptied for `post-proxy` and `post-proxy-fail`.
fn sections_before(section: Section) -> &'static [Section] {
    match section {
        Section::Authenticate => &[Section::Authorize],
        Section::PostAuth => &[Section::Authorize, Section::Authenticate],
        Section::Accounting => &[Section::Preacct],
        _ => &[],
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
        } else if instance.adds_to_reply(listing.section) {
            source = Some(format!("`{}` in {}", instance.name, listing.section));
        }
    }
}
