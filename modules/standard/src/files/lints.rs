//! What `check` says about a `users` file that loads.

use foldhash::HashMap;
use radgate_pipeline::edit::ItemValue;
use radgate_source::{Loader, Place};

use crate::entries::{Entry, Rule};

/// Remembers the entries that always match and end the search.
#[derive(Default)]
pub(super) struct Lints {
    final_default: Option<Place>,
    final_by_name: HashMap<Box<[u8]>, Place>,
}

impl Lints {
    /// Takes the entries in file order. `rule` is `entry` compiled.
    pub(super) fn check(&mut self, entry: &Entry, rule: &Rule, loader: &Loader) {
        let location = entry.source.at(entry.name.span.clone());
        for item in rule.control.iter().chain(&rule.reply) {
            if let ItemValue::Fixed(value) = &item.value
                && item.attribute.is_secret_value(value)
            {
                loader.note_secret(value, &location);
            }
        }

        let name = entry.name();
        if let Some(earlier) = self
            .final_by_name
            .get(&*name)
            .or(self.final_default.as_ref())
        {
            loader.lint(
                "hidden-entry",
                &location,
                format!("this entry is never reached, because the one at {earlier} matches first"),
                "move it above that one, or give that one `Fall-Through = Yes`",
            );
        } else if rule.conditions.is_empty() && !rule.falls_through {
            if entry.is_default() {
                self.final_default = Some(entry.place());
            } else {
                self.final_by_name.insert(name.into(), entry.place());
            }
        }
    }
}
