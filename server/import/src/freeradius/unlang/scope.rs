//! What a translation knows of the configuration, and of the place that it has come to.

use radgate_pipeline::Section;
use radgate_radius::text::escaped;
use radgate_source::Place;

use super::analysis::{Analysis, TunnelSide};
use super::statement::Statement;
use crate::findings::{Findings, Impact, Unsupported};
use crate::freeradius::modules::Modules;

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
    pub(super) analysis: Analysis<'a>,
    /// Of the site that is being translated.
    pub(super) side: TunnelSide,
}

/// What is known at one point of a section.
pub(super) struct Scope<'a> {
    pub(super) context: &'a Context<'a>,
    pub(super) section: Section,
    /// Whether anything here reads `%{0}` to `%{9}`.
    pub(super) reads_captures: bool,
    /// The kinds of store that have surely looked the user up by now.
    pub(super) user_lookups: Vec<String>,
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

    pub(super) fn not_needed(&self, place: &Place, what: impl Into<String>) {
        self.context.findings.not_needed(place, what);
    }
}

/// For a comment.
pub(super) fn file_and_line(place: &Place) -> String {
    format!("{}:{}", escaped(place.file.as_bytes()), place.line)
}
