//! An entry is found by its exact name, but a directory or a home server may take `TINA` for tina.
//! Whoever types that must not get in without tina's code.

use foldhash::HashMap;
use radgate_pipeline::text::fold;
use radgate_radius::known::{self, totp_status};
use radgate_radius::{Pair, PairList};

use crate::entries::{Entry, Rule};

/// The names of the entries that set TOTP-Secret, by their folded form.
#[derive(Default)]
pub(super) struct TokenHolders(HashMap<String, Vec<Box<[u8]>>>);

impl TokenHolders {
    pub(super) fn add(&mut self, entry: &Entry, rule: &Rule) {
        let mut items = rule.control.iter();
        if items.any(|item| item.attribute.id == known::TOTP_SECRET) && !entry.is_default() {
            let name = entry.name();
            self.0.entry(folded(&name)).or_default().push(name.into());
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn has_other_spelling_of(&self, name: &[u8]) -> bool {
        let spellings = self.0.get(&folded(name));
        spellings.is_some_and(|spellings| spellings.iter().all(|known| **known != *name))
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
