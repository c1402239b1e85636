//! What a translation knows of the configuration, and of the place that it has come to.

use std::cell::RefCell;
use std::collections::BTreeSet;

use radgate_pipeline::{ListName, Section};
use radgate_radius::text::escaped;
use radgate_source::Place;

use super::analysis::{Analysis, TunnelSide};
use super::statement::Statement;
use crate::findings::{Findings, Impact, Unsupported};
use crate::freeradius::modules::{Command, Modules};

/// The Auth-Type that each kind of module sets and answers to.
pub(super) const AUTH_TYPES: [(&str, &str); 4] = [
    ("pap", "PAP"),
    ("chap", "CHAP"),
    ("mschap", "MS-CHAP"),
    ("eap", "EAP"),
];

/// What the translation of every section can look at.
pub(super) struct Context<'a> {
    pub(super) modules: &'a Modules<'a>,
    pub(super) findings: &'a Findings,
    pub(super) is_version_2: bool,
    /// Whether a regex needs two backslashes where one is meant.
    pub(super) doubles_backslashes: bool,
    /// What `$ENV{...}` has put into the configuration.
    pub(super) environment_values: BTreeSet<String>,
    pub(super) analysis: Analysis<'a>,
    /// Of the site that is being translated.
    pub(super) side: TunnelSide,
    pub(super) site_name: String,
}

/// What is known at one point of a section.
pub(super) struct Scope<'a> {
    pub(super) context: &'a Context<'a>,
    pub(super) section: Section,
    /// Of the statement at hand.
    pub(super) place: Place,
    /// Whether anything here reads `%{0}` to `%{9}`.
    pub(super) reads_captures: bool,
    /// The kinds of store that have surely looked the user up by now.
    pub(super) user_lookups: Vec<String>,
    /// The other kinds, whose groups the statement at hand tests.
    pub(super) wanted_lookups: RefCell<BTreeSet<&'static str>>,
}

impl Context<'_> {
    /// Our Auth-Type for an instance that FreeRADIUS knows by its own name.
    pub(super) fn auth_type_of(&self, instance: &str) -> Option<&'static str> {
        let kind = self
            .modules
            .type_of(instance)
            .filter(|kind| *kind == instance)?;
        let found = AUTH_TYPES.iter().find(|(known, _)| *known == kind);
        found.map(|(_, method)| *method)
    }
}

impl Scope<'_> {
    /// Of leaving out something that may refuse or restrict.
    pub(super) fn impact(&self) -> Impact {
        use Section::{Authenticate, Authorize, PostAuth, PostProxy, PreProxy, RecvCoa};
        match self.section {
            Authorize | Authenticate | PostAuth | PreProxy | PostProxy | RecvCoa => {
                Impact::Blocking
            }
            _ => Impact::LeftOut,
        }
    }

    /// Reports what is left out, and gives the comment that stands in its place.
    pub(super) fn leave_out(
        &self,
        impact: Impact,
        place: &Place,
        cause: Unsupported,
        contents: Vec<Statement>,
    ) -> Statement {
        let comment = format!("Not imported from {}: {}", file_and_line(place), cause.what);
        self.context
            .findings
            .add(impact, place, cause.what, cause.instead);
        Statement::LeftOut(comment.replace(char::is_control, " "), contents)
    }

    /// The name of an instance that runs this command line.
    pub(super) fn run(&self, line: &str, output: Option<ListName>) -> Result<String, Unsupported> {
        self.context.modules.command(&Command {
            line,
            output,
            place: &self.place,
        })
    }

    /// FreeRADIUS asks a store for the groups when they are tested. We have to ask before.
    pub(super) fn want_groups(&self, name: &str, kind: &'static str) -> Result<(), Unsupported> {
        if self.user_lookups.iter().any(|known| known == kind) {
            return Ok(());
        }
        if self.context.modules.group_store(kind).is_none() {
            return Err(self.context.modules.no_group_store(name, kind));
        }
        self.wanted_lookups.borrow_mut().insert(kind);
        Ok(())
    }

    /// The statements that have to come before the one that wanted groups. Each test gets its own,
    /// since the user's name may have changed after a look-up that found nobody.
    pub(super) fn take_lookups(&self, place: &Place) -> Vec<Statement> {
        let mut statements = Vec::new();
        for kind in self.wanted_lookups.take() {
            let Some(store) = self.context.modules.group_store(kind) else {
                continue;
            };
            self.context.findings.replaced(
                place,
                format!("`{store}` is asked for the groups before this, and its failure ends the block with `fail`"),
                "FreeRADIUS took a user whom it could not look up to be in no group",
            );
            statements.push(Statement::Line(format!("find-groups {store}")));
        }
        statements
    }

    pub(super) fn not_needed(&self, place: &Place, what: impl Into<String>) {
        self.context.findings.not_needed(place, what);
    }
}

/// For a comment.
pub(super) fn file_and_line(place: &Place) -> String {
    format!("{}:{}", escaped(place.file.as_bytes()), place.line)
}
