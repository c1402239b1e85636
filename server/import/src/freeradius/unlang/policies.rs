//! The policy files, and the instances that run them.
//!
//! Each named policy has a file in `policy.d`. A file in `sites` includes the ones that it needs.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use radgate_pipeline::{Code, Section};
use radgate_source::Place;
use toml::Table;

use super::scope::file_and_line;
use super::statement::{Statement, Step, lines, write_body};
use crate::freeradius::modules::Modules;
use crate::freeradius::xlat::list_named;
use crate::output::{File, ModuleConfig, plain_name, unused_name};

const KEYWORDS: [&str; 21] = [
    "foreach",
    "break",
    "find-groups",
    "best-code",
    "if",
    "else",
    "module",
    "print",
    "return",
    "policy",
    "include",
    "debug",
    "group",
    "redundant",
    "load-balance",
    "redundant-load-balance",
    "integer",
    "expand",
    "nocase",
    "in",
    "as",
];
/// Instances that exist without a table, besides the codes.
const IMPLICIT_INSTANCES: [&str; 15] = [
    "pap",
    "chap",
    "mschap",
    "expiration",
    "logintime",
    "preprocess",
    "suffix",
    "prefix",
    "ntdomain",
    "expr",
    "acct_unique",
    "acct_counters64",
    "coa",
    "disconnect",
    "spool",
];

pub(super) struct Policies<'a> {
    modules: &'a Modules<'a>,
    named: BTreeMap<String, NamedPolicy>,
    /// Our name for each translation of a policy, by its name in FreeRADIUS and its body. A body
    /// can differ by section, because modules do.
    translations: HashMap<(String, Vec<String>), String>,
    instances: Vec<ModuleConfig>,
}

struct NamedPolicy {
    text: String,
    /// Whether it does the same as an entry of a section.
    stands_alone: bool,
}

impl<'a> Policies<'a> {
    pub(super) fn new(modules: &'a Modules<'a>) -> Self {
        Self {
            modules,
            named: BTreeMap::new(),
            translations: HashMap::new(),
            instances: Vec::new(),
        }
    }

    /// Gives a named policy its file, and returns what it is called there.
    pub(super) fn define(
        &mut self,
        name: &str,
        place: &Place,
        body: &[Statement],
        calls: &BTreeSet<String>,
    ) -> String {
        let key = (name.to_owned(), lines(body));
        if let Some(ours) = self.translations.get(&key) {
            return ours.clone();
        }
        let mut base = plain_name(name);
        if self.is_reserved(&base) {
            base += "_policy";
        }
        let ours = unused_name(&base, |name| self.named.contains_key(name));
        let needs_its_caller = |statement: &Statement| {
            matches!(statement, Statement::Return) || statement.tests_a_code()
        };
        let named = NamedPolicy {
            text: group_text(&ours, place, body),
            stands_alone: calls.is_empty() && !body.iter().any(|each| each.any(&needs_its_caller)),
        };
        self.named.insert(ours.clone(), named);
        self.translations.insert(key, ours.clone());
        ours
    }

    fn is_reserved(&self, name: &str) -> bool {
        KEYWORDS.contains(&&*name.to_lowercase())
            || Code::from_name(name).is_some()
            || Section::from_name(name).is_some()
            || list_named(name).is_some()
            || self.modules.dictionary().defined(name).is_some()
    }

    pub(super) fn is_instance(&self, name: &str) -> bool {
        self.modules.type_of(name).is_some()
            || IMPLICIT_INSTANCES.contains(&name)
            || Code::from_name(name).is_some()
            || self.instance(name).is_some()
    }

    /// The statements as a section's list, if they are only calls.
    pub(super) fn as_list(
        &mut self,
        body: &[Statement],
        calls: &BTreeSet<String>,
    ) -> Option<Vec<toml::Value>> {
        let steps = body
            .iter()
            .filter(|each| !matches!(each, Statement::SkippedCall));
        let entries = steps
            .map(|step| step.as_entry(false))
            .collect::<Option<_>>()?;
        let is_ours = |name: &str| {
            let instance = self.instance(name);
            instance.is_some_and(|instance| instance.files.is_empty())
        };
        let can_be_listed = |name: &String| {
            self.named[name].stands_alone && (!self.is_instance(name) || is_ours(name))
        };
        if !calls.iter().all(can_be_listed) {
            return None;
        }
        for name in calls {
            let is_called = |each: &Statement| matches!(each, Statement::Step(Step::Policy(called), _) if called == name);
            if body.iter().any(|each| each.any(&is_called)) && !self.is_instance(name) {
                self.add_instance(name, &named_path(name), Some(name), None);
            }
        }
        Some(entries)
    }

    fn instance(&self, name: &str) -> Option<&ModuleConfig> {
        self.instances.iter().find(|instance| instance.name == name)
    }

    /// An instance with a file of its own. It runs the group that is named like the section.
    pub(super) fn add_site_file(&mut self, name: &str, file: &str, text: &str) {
        let is_taken = |file: &str| {
            let mut files = self.instances.iter().flat_map(|instance| &instance.files);
            files.any(|other| other.path.file_stem().is_some_and(|stem| stem == file))
        };
        let path = format!("sites/{}.txt", unused_name(file, is_taken));
        self.add_instance(name, &path, None, Some(text));
    }

    fn add_instance(&mut self, name: &str, path: &str, policy: Option<&str>, text: Option<&str>) {
        let mut table = Table::new();
        table.insert("type".into(), "policy".into());
        table.insert("filename".into(), path.into());
        if let Some(policy) = policy {
            table.insert("policy".into(), policy.into());
        }
        self.instances.push(ModuleConfig {
            name: name.to_owned(),
            table,
            files: Vec::from_iter(text.map(|text| file(path, text))),
            sections: Section::ALL.into(),
        });
    }

    pub(super) fn into_instances(mut self) -> Vec<ModuleConfig> {
        if let Some(first) = self.instances.first_mut() {
            let named = self.named.iter();
            first
                .files
                .extend(named.map(|(name, policy)| file(&named_path(name), &policy.text)));
        }
        self.instances
    }
}

/// A file of these groups, which call these named policies.
pub(super) fn site_text(groups: &[String], calls: &BTreeSet<String>) -> String {
    let includes = calls
        .iter()
        .map(|name| format!("include \"../{}\"\n", named_path(name)));
    let mut parts = vec![String::from_iter(includes)];
    parts.extend_from_slice(groups);
    parts.retain(|part| !part.is_empty());
    parts.join("\n")
}

pub(super) fn group_text(name: &str, place: &Place, body: &[Statement]) -> String {
    let mut lines = vec![
        format!("# From {}", file_and_line(place)),
        format!("group {name} {{"),
    ];
    write_body(body, &mut lines);
    lines.push("}\n".into());
    lines.join("\n")
}

fn named_path(name: &str) -> String {
    format!("policy.d/{name}.txt")
}

fn file(path: &str, text: &str) -> File {
    // What cannot be formatted cannot be loaded either, and the loader says why.
    let formatted = radgate_policy::format(path, text.as_bytes());
    File {
        path: path.into(),
        content: formatted.unwrap_or_else(|_| text.into()),
        // `${...}` can bring any secret into it.
        is_secret: true,
    }
}
