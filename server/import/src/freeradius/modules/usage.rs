//! What the sections reach. Nothing here marks a setting as read.

use std::collections::BTreeSet;
use std::path::Path;

use super::script_files::main_files;
use crate::findings::Unsupported;
use crate::freeradius::raddb::{Raddb, visit_lines};
use crate::freeradius::tree::{Block, Item, Setting};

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
/// Each attribute of groups, and the type of module that finds them.
pub(crate) const GROUP_STORES: [(&str, &str); 2] = [("LDAP-Group", "ldap"), ("SQL-Group", "sql")];
const CLIENT_FIELD: &str = "%{client:";
/// The settings of an sqlcounter that name its limit and its amount, in 3.x and in 2.x.
pub(super) const CHECK_NAME: [&str; 2] = ["check_name", "check-name"];
pub(super) const COUNTER_NAME: [&str; 2] = ["counter_name", "counter-name"];

pub(super) struct Usage<'a> {
    root: &'a Block,
    raddb: &'a Raddb,
    /// In lower case: those of the sections, and of the policies, modules and files that they
    /// reach.
    words: BTreeSet<String>,
    login_words: BTreeSet<String>,
}

impl<'a> Usage<'a> {
    pub(super) fn new(root: &'a Block, raddb: &'a Raddb) -> Self {
        let login_words = reach(root, raddb, &LOGIN_SECTIONS);
        let mut words = reach(root, raddb, &OTHER_SECTIONS);
        words.extend(login_words.iter().cloned());
        Self {
            root,
            raddb,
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

    pub(super) fn reads_client_field(&self, name: &str) -> bool {
        self.words.contains(&client_field_word(name))
    }

    pub(super) fn logins_mention(&self, word: &str) -> bool {
        self.login_words.contains(&word.to_lowercase())
    }

    /// Whether a file or a policy tests the amount of this sqlcounter.
    pub(super) fn tests_counter(&self, counter: &Block) -> bool {
        let [limit, amount] = counter_attributes(counter);
        amount != limit && amount.is_some_and(|name| self.logins_mention(&name))
    }

    /// The attributes that FreeRADIUS defines for its sqlcounters. An amount that nothing will
    /// count is left out, so that a row which tests it fails instead of not matching.
    pub(super) fn counter_attributes(&self) -> Vec<String> {
        let counters = self.root.module_blocks();
        let names = counters
            .filter(|block| block.name == "sqlcounter")
            .map(|counter| {
                let [limit, amount] = counter_attributes(counter);
                let is_counted = self.mentions(&counter.label()) || self.tests_counter(counter);
                [limit, amount.filter(|_| is_counted)]
            });
        names.flatten().flatten().collect()
    }

    pub(super) fn section_calls(&self, section: &str, instance: &str) -> bool {
        let mut sections = self
            .root
            .server_parts()
            .filter(|block| block.name == section);
        sections.any(|section| words_of(section).contains(&instance.to_lowercase()))
    }

    /// Whether an instance of this type may run for a login.
    pub(super) fn logins_use_type(&self, kind: &str) -> bool {
        self.root
            .module_blocks()
            .any(|block| block.name == kind && self.logins_mention(&block.label()))
    }

    /// The instance of this type that LDAP-Group or SQL-Group comes from.
    pub(super) fn group_store(&self, kind: &str) -> Option<&'a Block> {
        let stores = self.root.module_blocks();
        let stores = stores.filter(|block| block.name == kind && self.finds_groups(block));
        stores.min_by_key(|block| block.label() != kind)
    }

    /// In 3.x, LDAP-Group belongs to the instance that is called `ldap`, and SQL-Group to the one
    /// without a name, whatever its `group_attribute` says. In 2.x, all instances claim them.
    pub(super) fn finds_groups(&self, module: &Block) -> bool {
        match &*module.name {
            "ldap" => self.raddb.is_version_2 || module.label() == "ldap",
            "sql" => {
                let owns_them = !self.raddb.is_version_2 && module.argument.is_none();
                owns_them
                    || self
                        .loaded_sql()
                        .all(|other| other.label() == module.label())
            }
            _ => false,
        }
    }

    /// Why a test of `attribute` cannot be converted, if no instance of `kind` finds the groups.
    pub(super) fn no_group_store(&self, attribute: &str, kind: &str) -> Unsupported {
        if kind == "sql" && self.raddb.is_version_2 && self.loaded_sql().count() > 1 {
            return Unsupported::new(
                format!("{attribute} is tested, and each of several sql instances claims it"),
                "give `set_sql_group = false` to those whose groups must not count, and write the test after a call of the other",
            );
        }
        Unsupported::new(
            format!("{attribute} is tested, but there is no {kind} module that finds groups"),
            format!("enable an instance that is called `{kind}`, and import again"),
        )
    }

    /// 2.x loads only the instances that something names.
    fn loaded_sql(&self) -> impl Iterator<Item = &'a Block> {
        self.root.module_blocks().filter(|block| {
            block.name == "sql" && (!self.raddb.is_version_2 || self.mentions(&block.label()))
        })
    }

    /// The instance of `kind` that a virtual server lists in `authenticate`.
    pub(super) fn authenticator_of(&self, server: &str, kind: &str) -> Option<&'a Block> {
        let mut words = BTreeSet::new();
        let servers = self
            .root
            .inner_named("server")
            .filter(|block| block.label() == server);
        for section in servers.flat_map(|server| server.inner_named("authenticate")) {
            add_block(section, &mut words);
        }
        self.root
            .module_blocks()
            .find(|block| block.name == kind && words.contains(&block.label().to_lowercase()))
    }
}

/// Without its `&` and its list.
pub(super) fn attribute_name(setting: &Setting) -> String {
    let text = setting.text();
    text.rsplit(['&', ':']).next().unwrap_or_default().into()
}

fn counter_attributes(counter: &Block) -> [Option<String>; 2] {
    [CHECK_NAME, COUNTER_NAME].map(|aliases| {
        let mut settings = counter.inner_settings();
        let found = settings.find(|setting| aliases.contains(&&*setting.name));
        found.map(attribute_name)
    })
}

/// Those of a block and of the blocks in it.
pub(super) fn words_of(block: &Block) -> BTreeSet<String> {
    let mut words = BTreeSet::new();
    add_block(block, &mut words);
    words
}

fn reach(root: &Block, raddb: &Raddb, section_names: &[&str]) -> BTreeSet<String> {
    let mut words = BTreeSet::new();
    for section in root.server_parts() {
        if section_names.contains(&&*section.name) {
            add_block(section, &mut words);
        }
    }
    let definitions = ["policy", "instantiate"].map(|name| root.inner_named(name));
    let definitions = definitions
        .into_iter()
        .flatten()
        .flat_map(Block::inner_blocks);
    let mut unreached: Vec<_> = definitions.chain(root.module_blocks()).collect();
    loop {
        let (reached, rest): (Vec<_>, Vec<_>) = unreached
            .into_iter()
            .partition(|block| is_called(block, &words, section_names));
        if reached.is_empty() {
            return words;
        }
        unreached = rest;
        for block in reached {
            // A counter names its amount without testing it.
            let items = block.items.iter();
            for item in items.filter(|item| !COUNTER_NAME.contains(&item.name())) {
                add_item(item, &mut words);
            }
            if READS_FILES.contains(&&*block.name) {
                add_files(block, raddb, &mut words);
            }
            for script in main_files(block, raddb) {
                add_script(&script, raddb, &mut words);
            }
        }
    }
}

/// In `authorize`, a call of `name` runs the policy `name.authorize`.
fn is_called(definition: &Block, words: &BTreeSet<String>, section_names: &[&str]) -> bool {
    let label = definition.label().to_lowercase();
    let variant = label
        .rsplit_once('.')
        .filter(|_| definition.argument.is_none());
    words.contains(&label)
        || variant
            .is_some_and(|(name, section)| words.contains(name) && section_names.contains(&section))
}

fn add_files(module: &Block, raddb: &Raddb, words: &mut BTreeSet<String>) {
    for setting in module.inner_settings() {
        let path = raddb.locate(&setting.text());
        visit_lines(&path, raddb, &mut |line| {
            if module.name == "policy" || line.contains(CLIENT_FIELD) {
                return add_text(line, words);
            }
            // Attributes have hyphens. Users' names and passwords would be most of the rest.
            let attributes = split(line).filter(|word| word.contains(['-', '_']));
            words.extend(attributes.map(str::to_lowercase));
        });
    }
}

/// Its other words are of its own language, and could be taken for the names of modules.
fn add_script(script: &Path, raddb: &Raddb, words: &mut BTreeSet<String>) {
    let mut all = BTreeSet::new();
    visit_lines(script, raddb, &mut |line| add_text(line, &mut all));
    all.retain(|word| word.contains('-') || word.starts_with(CLIENT_FIELD));
    words.append(&mut all);
}

fn add_block(block: &Block, words: &mut BTreeSet<String>) {
    for item in &block.items {
        add_item(item, words);
    }
}

fn add_item(item: &Item, words: &mut BTreeSet<String>) {
    add_text(item.name(), words);
    if let Some(value) = item.value() {
        add_text(&value.raw, words);
    }
    if let Item::Block(block) = item {
        add_block(block, words);
    }
}

fn add_text(text: &str, words: &mut BTreeSet<String>) {
    for rest in text.split(CLIENT_FIELD).skip(1) {
        words.extend(split(rest).next().map(client_field_word));
    }
    for word in split(text) {
        words.insert(word.to_lowercase());
        // As in `sql.authorize`.
        if let Some((instance, _)) = word.rsplit_once('.') {
            words.insert(instance.to_lowercase());
        }
    }
}

fn client_field_word(name: &str) -> String {
    format!("{CLIENT_FIELD}{}", name.to_lowercase())
}

fn split(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_ascii_alphanumeric() && !"-_.".contains(letter))
        .map(|word| word.trim_matches('-'))
        .filter(|word| !word.is_empty())
}
