//! An entry is found by its exact name, but a directory or a home server may take `TINA` for tina.
//! Whoever types that must not get in without tina's code, nor if her entry refuses her.

use foldhash::HashMap;
use radgate_radius::known::{self, totp_status};
use radgate_radius::{AttributeId, Pair, PairList};
use radgate_source::fold;

use crate::entries::{Entry, Rule};

/// The names of some of the entries, by their folded form.
#[derive(Default)]
pub(super) struct Spellings(HashMap<String, Vec<Box<[u8]>>>);

impl Spellings {
    /// Notes the entry if it sets this control item.
    pub(super) fn add_if_setting(&mut self, id: AttributeId, entry: &Entry, rule: &Rule) {
        let mut items = rule.control.iter();
        if items.any(|item| item.attribute.id == id) && !entry.is_default() {
            let name = entry.name();
            self.0.entry(folded(&name)).or_default().push(name.into());
        }
    }

    /// The names that fold as this one does, unless it is one of them itself.
    #[inline]
    pub(super) fn other_than(&self, name: Option<&[u8]>) -> &[Box<[u8]>] {
        let Some(name) = name.filter(|_| !self.0.is_empty()) else {
            return &[];
        };
        let spellings = self.0.get(&folded(name));
        let others = spellings.filter(|spellings| spellings.iter().all(|known| **known != *name));
        others.map_or(&[], Vec::as_slice)
    }
}

/// For `totp` and `passthru` to act on.
pub(super) fn note_other_spelling(control: &mut PairList) {
    if !control.has(known::TOTP_STATUS) {
        control.push(Pair::integer(
            known::TOTP_STATUS,
            totp_status::OTHER_SPELLING,
        ));
    }
}

fn folded(name: &[u8]) -> String {
    fold(&String::from_utf8_lossy(name))
}
