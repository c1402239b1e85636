//! The `session` section, which enforces Simultaneous-Use.

use radgate_pipeline::Section;
use radgate_radius::text::escaped;

use super::Translator;
use super::sections::Site;
use super::survey::split_call;
use crate::findings::Weight;
use crate::instance::Instance;
use crate::tree::Block;

impl Translator<'_> {
    /// FreeRADIUS counts sessions in a section of their own. Our module does so in `post-auth`.
    pub(super) fn session(&self, site: &mut Site, block: &Block) {
        for item in &block.items {
            let (written, place) = (item.name(), item.place());
            let name = split_call(written).0;
            let what = format!("`{}` in `session` is left out", escaped(name.as_bytes()));
            let is_idle = match self.modules.type_of(name) {
                Some("radutmp") => !self.survey.is_called_in_accounting(name),
                kind => kind.is_none() && written.starts_with('-'),
            };
            if is_idle {
                self.findings
                    .needless(place, format!("{what}, since it knew of no sessions"));
                continue;
            }
            match self.modules.session_counter(name) {
                Some(Instance::Carried(counter)) => {
                    site.add_first(Section::PostAuth, &counter.name);
                    site.add_first(Section::Accounting, &counter.name);
                }
                Some(Instance::Missing { weight, instead }) => {
                    self.findings.add(*weight, place, what, instead);
                }
                _ => {
                    let instead = "list the `sessions` module, which enforces Simultaneous-Use";
                    self.findings.add(Weight::Blocking, place, what, instead);
                }
            }
        }
    }
}
