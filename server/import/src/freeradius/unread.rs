//! Reports each setting that was not converted. It blocks, unless it is known not to matter.

use std::collections::{BTreeMap, BTreeSet};

use radgate_source::Place;

use super::known_keys;
use super::tree::{Block, Item};
use crate::findings::{Findings, Impact};

const IGNORED: &str = "with the block's other settings, this has no effect";
const UNKNOWN: &str = "the import does not know what it does: see whether it kept anyone out, and do that in a policy";

struct Reporter<'a> {
    findings: &'a Findings,
    /// By file, block and reason: the first of the harmless settings, and the names of all.
    harmless: BTreeMap<(&'a str, &'a str, &'static str), (&'a Place, BTreeSet<&'a str>)>,
}

pub(crate) fn report(root: &Block, findings: &Findings) {
    let mut reporter = Reporter {
        findings,
        harmless: BTreeMap::new(),
    };
    reporter.visit_block(root, "");
    for ((_, outer, reason), (place, names)) in reporter.harmless {
        let names = described(&Vec::from_iter(names).join("`, `"), outer);
        findings.not_needed(place, format!("radgate needs no {names}: {reason}"));
    }
}

impl<'a> Reporter<'a> {
    fn visit_block(&mut self, block: &'a Block, path: &str) {
        for item in &block.items {
            self.visit(item, block, path);
        }
    }

    fn visit(&mut self, item: &'a Item, outer: &'a Block, path: &str) {
        let is_ignored = match item {
            Item::Setting(setting) if setting.is_ignored.get() => true,
            Item::Setting(setting) if setting.is_read.get() => return,
            Item::Setting(_) => false,
            Item::Block(block) if block.items.is_empty() => return,
            Item::Block(block) if block.is_ignored.get() => true,
            Item::Block(block) if block.is_read.get() => {
                return self.visit_block(block, &inner_path(path, block));
            }
            Item::Block(_) if known_keys::find(path, item).is_some() => false,
            Item::Block(block) => {
                let inner = inner_path(path, block);
                if is_read(item) || known_keys::has_keys_in(&inner) {
                    return self.visit_block(block, &inner);
                }
                // At the top, a block that `${...}` reaches into holds the admin's variables.
                if path.is_empty() && block.inner_settings().any(|each| each.is_read.get()) {
                    return self.visit_block(block, path);
                }
                false
            }
        };
        let (impact, text) = match known_keys::find(path, item) {
            Some(entry) => (entry.impact, entry.text),
            None if is_ignored => (Impact::NotNeeded, IGNORED),
            None => (Impact::Blocking, UNKNOWN),
        };
        let (name, place) = (item.name(), item.place());
        if impact == Impact::NotNeeded {
            let same = self.harmless.entry((&place.file, &outer.name, text));
            same.or_insert((place, BTreeSet::new())).1.insert(name);
        } else {
            let what = format!("{} is not carried over", described(name, &outer.name));
            self.findings.add(impact, place, what, text);
        }
    }
}

/// A listener or a client is the same thing inside a virtual server as outside.
fn inner_path(path: &str, block: &Block) -> String {
    match (path, &*block.name) {
        ("", "server" | "clients") => String::new(),
        ("", name) => name.into(),
        (_, name) => format!("{path}.{name}"),
    }
}

fn is_read(item: &Item) -> bool {
    match item {
        Item::Setting(setting) => setting.is_read.get(),
        Item::Block(block) => block.is_ignored.get() || block.items.iter().all(is_read),
    }
}

fn described(name: &str, outer: &str) -> String {
    match outer {
        "" => format!("`{name}`"),
        outer => format!("`{name}` in `{outer}`"),
    }
}
