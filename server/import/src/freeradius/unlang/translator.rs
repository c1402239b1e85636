//! What lasts from one section to the next, and from one site to the next.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use radgate_pipeline::Section;
use radgate_source::Place;
use toml::Value;

use super::analysis::{Analysis, TunnelSide, reads_captures};
use super::body::{BodyTranslator, MAX_STATEMENTS};
use super::policies::Policies;
use super::scope::{Context, Scope};
use super::statement::Statement;
use crate::freeradius::modules::Modules;
use crate::freeradius::reader::Reader;
use crate::freeradius::tree::{Block, Item};
use crate::output::ModuleConfig;

/// Translates one site after another. They share the named policies.
pub(crate) struct Translator<'a> {
    pub(super) context: Context<'a>,
    pub(super) policies: Policies<'a>,
    statements_left: usize,
}

/// A site while it is being translated.
#[derive(Default)]
pub(super) struct Site {
    pub(super) name: String,
    /// The instance that runs `groups`.
    pub(super) instance: String,
    pub(super) lists: BTreeMap<Section, Vec<Value>>,
    pub(super) groups: Vec<String>,
    pub(super) calls: BTreeSet<String>,
    /// The kinds of store that `authorize` always runs.
    pub(super) user_lookups: Vec<String>,
    /// The instance for the subsections of the section that is being translated.
    pub(super) second_pass_instance: Option<String>,
}

/// Statements, and the named policies that they call.
#[derive(Default)]
pub(super) struct Body {
    pub(super) statements: Vec<Statement>,
    pub(super) calls: BTreeSet<String>,
}

impl<'a> Translator<'a> {
    pub(crate) fn new(root: &'a Block, modules: &'a Modules<'a>, reader: &Reader<'a>) -> Self {
        Self {
            context: Context {
                modules,
                findings: reader.findings,
                is_version_2: reader.raddb.is_version_2,
                doubles_backslashes: reader.raddb.doubles_backslashes,
                environment_values: (reader.variables.iter())
                    .filter_map(|variable| std::env::var(&variable.name).ok())
                    .collect(),
                analysis: Analysis::of(root),
                side: TunnelSide::Both,
                site_name: String::new(),
            },
            policies: Policies::new(modules),
            statements_left: MAX_STATEMENTS,
        }
    }

    pub(super) fn whole_body(&mut self, site: &mut Site, section: Section, block: &Block) -> Body {
        self.body(site, section, block, &Vec::from_iter(&block.items))
    }

    pub(super) fn body(
        &mut self,
        site: &mut Site,
        section: Section,
        block: &Block,
        items: &[&Item],
    ) -> Body {
        use Section::{Authenticate, Authorize, PostAuth, PostAuthReject, PostProxy, PreProxy};
        let user_lookups = match section {
            Authorize | Authenticate | PreProxy | PostProxy | PostAuth | PostAuthReject => {
                site.user_lookups.clone()
            }
            _ => Vec::new(),
        };
        let scope = Scope {
            context: &self.context,
            section,
            place: block.place.clone(),
            reads_captures: reads_captures(block),
            user_lookups,
            wanted_lookups: RefCell::default(),
        };
        let mut translator =
            BodyTranslator::new(scope, &mut self.policies, &mut self.statements_left);

        translator.second_pass_instance = site.second_pass_instance.take();
        let statements = translator.statements(items);
        if block.name == "authorize" {
            let certain = translator.lookups_at_exit.unwrap_or(usize::MAX);
            site.user_lookups = translator.scope.user_lookups;
            site.user_lookups.truncate(certain);
        }
        let calls = translator.called;
        Body { statements, calls }
    }

    /// The policy instances, with their files.
    pub(crate) fn finish(self) -> Vec<ModuleConfig> {
        let mut unused: BTreeMap<&str, (&Place, BTreeSet<&str>)> = BTreeMap::new();
        for policy in self.context.analysis.unreached_policies() {
            let file = unused.entry(&policy.place.file);
            let (_, names) = file.or_insert((&policy.place, BTreeSet::new()));
            names.insert(&policy.name);
        }
        for (place, names) in unused.into_values() {
            let names = Vec::from_iter(names).join(", ");
            self.context
                .findings
                .not_needed(place, format!("no site calls these policies: {names}"));
        }
        self.policies.into_instances()
    }
}

impl Site {
    pub(super) fn list_of(&mut self, section: Section) -> &mut Vec<Value> {
        self.lists.entry(section).or_default()
    }

    /// At the head, where no `return` can skip it.
    pub(super) fn add_first(&mut self, section: Section, module: &str) {
        let (entries, entry) = (self.list_of(section), Value::from(module));
        if !entries.contains(&entry) {
            entries.insert(0, entry);
        }
    }
}
