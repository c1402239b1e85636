//! Turns a virtual server's sections into lists of modules, and its unlang into policies.

mod arithmetic;
mod authenticate;
mod branches;
mod calls;
mod comparison;
mod condition;
mod files;
mod logic;
mod operand;
mod regex;
mod sections;
mod session;
mod statement;
mod stock;
mod survey;
mod update;
mod walk;
mod xlat;

use std::collections::{BTreeMap, BTreeSet};

use radgate_radius::Dictionary;
use radgate_source::Place;

use self::files::Policies;
pub(crate) use self::sections::is_processing;
use self::survey::{Side, Survey};
use crate::findings::{Findings, Weight};
use crate::instance::Carried;
use crate::modules::Modules;
use crate::reader::Reader;
use crate::tree::Block;

/// Of all named policies, each counted as often as it is called.
const MAX_STATEMENTS: usize = 200_000;
/// Of blocks and calls together, of a condition's brackets, and of expansions.
const MAX_DEPTH: usize = 64;

pub(crate) struct Translator<'a> {
    modules: &'a Modules<'a>,
    dictionary: &'a Dictionary,
    findings: &'a Findings,
    is_version_2: bool,
    /// Whether a regex needs two backslashes where one is meant.
    doubles_backslashes: bool,
    survey: Survey<'a>,
    policies: Policies,
    statements_left: usize,
    /// Of the site that is being translated.
    side: Side,
}

/// Why something cannot be carried over. It never quotes a value, which may be a secret.
#[derive(Debug)]
struct Refusal {
    what: String,
    instead: String,
}

type Result<T> = std::result::Result<T, Refusal>;

fn refuse<T>(what: impl Into<String>, instead: impl Into<String>) -> Result<T> {
    Err(Refusal {
        what: what.into(),
        instead: instead.into(),
    })
}

/// A setting's text with FreeRADIUS's `%{...}` turned into ours.
/// `weight` is that of the finding if it cannot be.
pub(crate) fn expansion(
    text: &str,
    place: &Place,
    weight: Weight,
    findings: &Findings,
) -> Option<String> {
    match xlat::translate(text, None) {
        Ok(translated) => Some(translated),
        Err(refusal) => {
            findings.add(weight, place, refusal.what, refusal.instead);
            None
        }
    }
}

impl<'a> Translator<'a> {
    pub(crate) fn new(root: &'a Block, modules: &'a Modules<'a>, reader: &Reader<'a>) -> Self {
        let (origin, findings) = (reader.origin, reader.findings);
        Self {
            modules,
            dictionary: modules.dictionary(),
            findings,
            is_version_2: origin.is_version_2,
            doubles_backslashes: origin.doubles_backslashes,
            survey: Survey::of(root),
            policies: Policies::default(),
            statements_left: MAX_STATEMENTS,
            side: Side::Both,
        }
    }

    /// The policy instances, with their files.
    pub(crate) fn finish(self) -> Vec<Carried> {
        let mut unused: BTreeMap<&str, (&Place, BTreeSet<&str>)> = BTreeMap::new();
        for policy in self.survey.unreached_policies() {
            let file = unused.entry(&policy.place.file);
            let (_, names) = file.or_insert((&policy.place, BTreeSet::new()));
            names.insert(&policy.name);
        }
        for (place, names) in unused.into_values() {
            let names = Vec::from_iter(names).join(", ");
            self.findings
                .needless(place, format!("no site calls these policies: {names}"));
        }
        self.policies.into_instances()
    }
}
