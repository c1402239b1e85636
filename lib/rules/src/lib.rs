//! Access rules in four dialects. They share a query, an answer and their matchers, and differ in
//! how they combine rules. Deciding is a pure function.

pub mod abac;
mod aclpolicy;
mod answer;
mod commands;
mod denials;
mod json;
mod module;
mod pattern;
mod query;
mod scoped;
mod slip;
mod stored;
mod time;

use std::path::Path;

use radgate_source::{Loader, Location};

pub use answer::{ActionValue, Answer, Decision, Reason};
pub use denials::{Denial, Denials};
pub use json::repeated_key;
pub use module::RULES;
pub use query::{Query, Resource};
pub use stored::{RecordError, StoredRules};
pub use time::Moment;

use crate::abac::Abac;
use crate::aclpolicy::AclPolicies;
use crate::commands::Commands;
use crate::scoped::Scoped;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Commands,
    Abac,
    Scoped,
    AclPolicy,
}

/// The rules of one file or directory.
pub struct Rules(Compiled);

enum Compiled {
    Commands(Commands),
    Abac(Abac),
    Scoped(Scoped),
    AclPolicy(AclPolicies),
}

impl Dialect {
    pub const NAMES: [(&str, Self); 4] = [
        ("commands", Self::Commands),
        ("abac", Self::Abac),
        ("scoped", Self::Scoped),
        ("aclpolicy", Self::AclPolicy),
    ];
}

impl Rules {
    /// All or nothing. The loader hears of every mistake; `named_at` is blamed for a missing file.
    pub fn load(
        dialect: Dialect,
        path: &Path,
        named_at: &Location,
        loader: &Loader,
    ) -> Option<Self> {
        let errors_before = loader.error_count();
        let read = || loader.read_for(path, named_at);
        let compiled = match dialect {
            Dialect::Commands => Compiled::Commands(json::read(loader, &read()?, Commands::load)?),
            Dialect::Abac => Compiled::Abac(json::read(loader, &read()?, Abac::load)?),
            Dialect::Scoped => Compiled::Scoped(json::read(loader, &read()?, Scoped::load)?),
            Dialect::AclPolicy => Compiled::AclPolicy(AclPolicies::load(path, named_at, loader)),
        };
        (loader.error_count() == errors_before).then_some(Self(compiled))
    }

    /// Whether the `abac` rule that gave the answer lists services by name.
    pub fn names_services(&self, answer: &Answer) -> bool {
        match (&self.0, &answer.rule) {
            (Compiled::Abac(abac), Some(rule)) => abac.names_services(rule),
            _ => false,
        }
    }

    pub fn decide(&self, query: &Query) -> Answer {
        match &self.0 {
            Compiled::Commands(rules) => rules.decide(query),
            Compiled::Abac(rules) => rules.decide(query),
            Compiled::Scoped(rules) => rules.decide(query),
            Compiled::AclPolicy(rules) => rules.decide(query),
        }
    }
}
