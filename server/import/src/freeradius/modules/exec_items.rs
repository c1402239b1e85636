//! The commands of Exec-Program and Exec-Program-Wait items, wherever the configuration has them.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use radgate_radius::text::unescape;
use regex::bytes::Regex;

use super::usage::Usage;
use crate::freeradius::raddb::{Raddb, pattern, visit_lines};
use crate::freeradius::tree::Block;

/// They are not built in, so that a store's item cannot be passed over where nothing would run it.
pub(super) const DEFINITIONS: [&str; 2] = [
    "ATTRIBUTE Exec-Program 502 string",
    "ATTRIBUTE Exec-Program-Wait 503 string",
];

static ITEM: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r#"(?i)\bExec-Program(-Wait)?\s*[:+]?=\s*(?:"((?:[^"\\]|\\.)*)"|'([^']*)'|([^\s,]+))"#)
});

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Item {
    pub(super) waits: bool,
    pub(super) command: String,
}

/// Whether there are such items, and an instance that runs them.
pub(super) fn are_run(root: &Block, usage: &Usage) -> bool {
    let runs_items = |module: &Block| {
        let mut settings = module.inner_settings();
        module.name == "exec"
            && settings.all(|setting| setting.name != "program")
            && usage.mentions(&module.label())
    };
    (usage.mentions("Exec-Program") || usage.mentions("Exec-Program-Wait"))
        && root.module_blocks().any(runs_items)
}

pub(super) fn find(root: &Block, raddb: &Raddb) -> BTreeSet<Item> {
    let mut items = BTreeSet::new();
    add_from_unlang(root, &mut items);
    let modules = root.module_blocks().filter(|module| module.name == "files");
    for setting in modules.flat_map(Block::inner_settings) {
        visit_lines(&raddb.locate(&setting.text()), raddb, &mut |line| {
            for found in ITEM.captures_iter(line.as_bytes()) {
                let written = found.iter().skip(2).flatten().next();
                let command = unescape(written.map_or(&[], |written| written.as_bytes()));
                items.insert(Item {
                    waits: found.get(1).is_some(),
                    command: String::from_utf8_lossy(&command).into_owned(),
                });
            }
        });
    }
    items
}

fn add_from_unlang(block: &Block, items: &mut BTreeSet<Item>) {
    for setting in block.inner_settings() {
        let name = setting.name.rsplit(['&', ':']).next().unwrap_or_default();
        let waits = name.eq_ignore_ascii_case("Exec-Program-Wait");
        let sets = matches!(&*setting.operator, "=" | ":=" | "+=");
        if sets && (waits || name.eq_ignore_ascii_case("Exec-Program")) {
            let command = setting.text();
            items.insert(Item { waits, command });
        }
    }
    for inner in block.inner_blocks() {
        add_from_unlang(inner, items);
    }
}
