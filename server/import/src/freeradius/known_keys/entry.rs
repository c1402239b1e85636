//! One line of the tables of known keys.

use crate::findings::Impact;
use crate::freeradius::tree::Item;

/// In place of a path, for what stands in no block but a `server`.
pub(super) const TOP: &str = "top";
/// In place of keys, for every setting that no earlier entry covers.
pub(super) const ANY_SETTING: &str = "*";

pub(crate) struct Entry {
    /// Paths, with spaces between them. `*` stands for any one block.
    blocks: &'static str,
    /// The names of settings and blocks, with spaces between them.
    keys: &'static str,
    values: Values,
    pub(crate) impact: Impact,
    /// Why it is harmless, or else what differs and what to do.
    pub(crate) text: &'static str,
}

enum Values {
    Any,
    On,
    Off,
    /// With spaces between them.
    OneOf(&'static str),
}

pub(super) const fn harmless(blocks: &'static str, keys: &'static str, why: &'static str) -> Entry {
    Entry::new(blocks, keys, Impact::NotNeeded, why)
}

pub(super) const fn replaced(blocks: &'static str, keys: &'static str, how: &'static str) -> Entry {
    Entry::new(blocks, keys, Impact::Replaced, how)
}

pub(super) const fn left_out(blocks: &'static str, keys: &'static str, now: &'static str) -> Entry {
    Entry::new(blocks, keys, Impact::LeftOut, now)
}

pub(super) const fn blocking(blocks: &'static str, keys: &'static str, fix: &'static str) -> Entry {
    Entry::new(blocks, keys, Impact::Blocking, fix)
}

impl Entry {
    const fn new(
        blocks: &'static str,
        keys: &'static str,
        impact: Impact,
        text: &'static str,
    ) -> Self {
        Self {
            blocks,
            keys,
            values: Values::Any,
            impact,
            text,
        }
    }

    pub(super) const fn when_on(mut self) -> Self {
        self.values = Values::On;
        self
    }

    pub(super) const fn when_off(mut self) -> Self {
        self.values = Values::Off;
        self
    }

    pub(super) const fn when(mut self, values: &'static str) -> Self {
        self.values = Values::OneOf(values);
        self
    }

    pub(super) fn is_for(&self, path: &str) -> bool {
        let path = if path.is_empty() { TOP } else { path };
        self.blocks.split_whitespace().any(|pattern| {
            let (wanted, given) = (pattern.split('.'), path.split('.'));
            wanted.clone().count() == given.clone().count()
                && wanted
                    .zip(given)
                    .all(|(wanted, given)| wanted == "*" || wanted == given)
        })
    }

    pub(super) fn covers(&self, path: &str, item: &Item) -> bool {
        let setting = match item {
            Item::Setting(setting) if setting.value.is_some() => Some(setting),
            _ => None,
        };
        let has_key = match self.keys {
            ANY_SETTING => setting.is_some(),
            keys => keys.split_whitespace().any(|key| key == item.name()),
        };
        let is_one_of = |values: &str| {
            let value = setting.map(|setting| setting.text().to_lowercase());
            value.is_some_and(|value| values.split(' ').any(|one| one == value))
        };
        has_key
            && self.is_for(path)
            && match self.values {
                Values::Any => true,
                Values::On => is_one_of("yes true on"),
                Values::Off => is_one_of("no false off"),
                Values::OneOf(values) => is_one_of(values),
            }
    }
}
