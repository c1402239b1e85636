//! What the sections reach. Nothing here marks a setting as read.

use std::collections::BTreeSet;

use super::copies;
use crate::Origin;
use crate::tree::{Block, Item, Setting};

const LOGIN_SECTIONS: [&str; 6] = [
    "authorize",
    "authenticate",
    "post-auth",
    "pre-proxy",
    "post-proxy",
    "session",
];
const OTHER_SECTIONS: [&str; 4] = ["preacct", "accounting", "recv-coa", "send-coa"];
/// The types whose settings name text files with attributes in them.
const READS_FILES: [&str; 4] = ["files", "preprocess", "attr_filter", "policy"];

pub(super) struct Usage<'a> {
    root: &'a Block,
    /// In lower case: those of the sections, and of the policies, modules and files that they reach.
    words: BTreeSet<String>,
    login_words: BTreeSet<String>,
}

impl<'a> Usage<'a> {
    pub(super) fn new(root: &'a Block, origin: &Origin) -> Self {
        let login_words = reach(root, origin, &LOGIN_SECTIONS);
        let mut words = reach(root, origin, &OTHER_SECTIONS);
        words.extend(login_words.iter().cloned());
        Self {
            root,
            words,
            login_words,
        }
    }

    pub(super) fn words(&self) -> impl Iterator<Item = &str> {
        self.words.iter().map(String::as_str)
    }

    pub(super) fn mentions(&self, word: &str) -> bool {
        self.words.contains(&word.to_lowercase())
    }

    pub(super) fn logins_mention(&self, word: &str) -> bool {
        self.login_words.contains(&word.to_lowercase())
    }

    pub(super) fn section_calls(&self, section: &str, instance: &str) -> bool {
        let mut sections = sections(self.root, &[section]).into_iter();
        sections.any(|section| words_of(section).contains(&instance.to_lowercase()))
    }

    /// Whether an instance of this type may run for a login.
    pub(super) fn logins_use_type(&self, kind: &str) -> bool {
        module_blocks(self.root)
            .any(|block| block.name == kind && self.logins_mention(&block.label()))
    }

    /// Whether every `authorize` section runs an instance of `kind`, on no condition, before it
    /// comes to the instance `later`.
    pub(super) fn always_runs_before(&self, kind: &str, later: &str) -> bool {
        let is_of_kind = |name: &str| {
            let name = name.trim_start_matches('-');
            module_blocks(self.root).any(|block| block.name == kind && block.label() == name)
        };
        let runs_it = |item: &Item| match item {
            Item::Setting(call) => is_of_kind(&call.name),
            Item::Block(group) if group.name.starts_with("redundant") => {
                settings_of(group).all(|call| is_of_kind(&call.name))
            }
            Item::Block(call) => is_of_kind(&call.name),
        };
        let mut is_reached = false;
        for section in sections(self.root, &["authorize"]) {
            let names_later = |item: &Item| {
                let mut words = BTreeSet::new();
                add_item(item, &mut words);
                words.contains(&later.to_lowercase())
            };
            if let Some(position) = section.items.iter().position(names_later) {
                if !section.items[..position].iter().any(runs_it) {
                    return false;
                }
                is_reached = true;
            }
        }
        is_reached
    }

    /// The instance of `kind` that a virtual server lists in `authenticate`.
    pub(super) fn authenticator_of(&self, server: &str, kind: &str) -> Option<&'a Block> {
        let mut words = BTreeSet::new();
        let servers = blocks_named(self.root, "server").filter(|block| block.label() == server);
        for section in servers.flat_map(|server| blocks_named(server, "authenticate")) {
            add_block(section, &mut words);
        }
        module_blocks(self.root)
            .find(|block| block.name == kind && words.contains(&block.label().to_lowercase()))
    }
}

pub(super) fn module_blocks(root: &Block) -> impl Iterator<Item = &Block> {
    blocks_named(root, "modules").flat_map(blocks_of)
}

pub(super) fn blocks_of(block: &Block) -> impl Iterator<Item = &Block> {
    block.items.iter().filter_map(|item| match item {
        Item::Block(block) => Some(block),
        Item::Setting(_) => None,
    })
}

pub(super) fn settings_of(block: &Block) -> impl Iterator<Item = &Setting> {
    block.items.iter().filter_map(|item| match item {
        Item::Setting(setting) => Some(setting),
        Item::Block(_) => None,
    })
}

/// Those of a block and of the blocks in it.
pub(super) fn words_of(block: &Block) -> BTreeSet<String> {
    let mut words = BTreeSet::new();
    add_block(block, &mut words);
    words
}

fn blocks_named<'a>(block: &'a Block, name: &'static str) -> impl Iterator<Item = &'a Block> {
    blocks_of(block).filter(move |block| block.name == name)
}

fn sections<'a>(root: &'a Block, names: &[&str]) -> Vec<&'a Block> {
    let servers = blocks_named(root, "server").chain([root]);
    let blocks = servers.flat_map(blocks_of);
    blocks
        .filter(|block| names.contains(&&*block.name))
        .collect()
}

fn reach(root: &Block, origin: &Origin, section_names: &[&str]) -> BTreeSet<String> {
    let mut words = BTreeSet::new();
    for section in sections(root, section_names) {
        add_block(section, &mut words);
    }
    let definitions = ["policy", "instantiate"].map(|name| blocks_named(root, name));
    let definitions = definitions.into_iter().flatten().flat_map(blocks_of);
    let mut unreached: Vec<_> = definitions.chain(module_blocks(root)).collect();
    loop {
        let (reached, rest): (Vec<_>, Vec<_>) = (unreached.into_iter())
            .partition(|block| words.contains(&block.label().to_lowercase()));
        if reached.is_empty() {
            return words;
        }
        unreached = rest;
        for block in reached {
            // A counter names its check item without setting it.
            if block.name != "sqlcounter" {
                add_block(block, &mut words);
            }
            if READS_FILES.contains(&&*block.name) {
                add_files(block, origin, &mut words);
            }
        }
    }
}

fn add_files(module: &Block, origin: &Origin, words: &mut BTreeSet<String>) {
    for setting in settings_of(module) {
        let path = origin.locate(&setting.text());
        copies::visit_lines(&path, origin, &mut |line| {
            if module.name == "policy" {
                return add_text(line, words);
            }
            // Attributes have hyphens. Users' names and passwords would be most of the rest.
            let attributes = split(line).filter(|word| word.contains(['-', '_']));
            words.extend(attributes.map(str::to_lowercase));
        });
    }
}

fn add_block(block: &Block, words: &mut BTreeSet<String>) {
    for item in &block.items {
        add_item(item, words);
    }
}

fn add_item(item: &Item, words: &mut BTreeSet<String>) {
    let (name, value) = match item {
        Item::Setting(setting) => (&setting.name, &setting.value),
        Item::Block(block) => {
            add_block(block, words);
            (&block.name, &block.argument)
        }
    };
    add_text(name, words);
    if let Some(value) = value {
        add_text(&value.raw, words);
    }
}

fn add_text(text: &str, words: &mut BTreeSet<String>) {
    for word in split(text) {
        words.insert(word.to_lowercase());
        // As in `sql.authorize`.
        if let Some((instance, _)) = word.rsplit_once('.') {
            words.insert(instance.to_lowercase());
        }
    }
}

fn split(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_ascii_alphanumeric() && !"-_.".contains(letter))
        .map(|word| word.trim_matches('-'))
        .filter(|word| !word.is_empty())
}
