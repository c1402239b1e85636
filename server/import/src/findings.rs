//! What did not come across as it was.

use std::cell::RefCell;

use radgate_source::Place;

#[derive(Default)]
pub struct Findings(RefCell<Vec<Finding>>);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Finding {
    pub impact: Impact,
    pub place: Place,
    /// Neither of these holds a secret.
    pub what: String,
    pub instead: String,
}

/// What a finding means for who gets in, from the most severe to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Impact {
    /// Without it, someone who was refused could get in. `check` fails until it is dealt with.
    Blocking,
    /// It is missing, and nobody gains by that.
    LeftOut,
    /// radgate does it in its own way.
    Replaced,
    /// There is nothing to do about it.
    NotNeeded,
}

/// Why something cannot be carried over: a finding that has no place or impact yet. It never quotes
/// a value, which may be a secret.
#[derive(Debug, thiserror::Error)]
#[error("{what}")]
pub(crate) struct Unsupported {
    pub(crate) what: String,
    pub(crate) instead: String,
}

impl Findings {
    pub fn add(
        &self,
        impact: Impact,
        place: &Place,
        what: impl Into<String>,
        instead: impl Into<String>,
    ) {
        self.0.borrow_mut().push(Finding {
            impact,
            place: place.clone(),
            what: what.into(),
            instead: instead.into(),
        });
    }

    pub(crate) fn blocking(&self, place: &Place, what: impl Into<String>, instead: &str) {
        self.add(Impact::Blocking, place, what, instead);
    }

    pub(crate) fn left_out(&self, place: &Place, what: impl Into<String>, instead: &str) {
        self.add(Impact::LeftOut, place, what, instead);
    }

    pub(crate) fn replaced(&self, place: &Place, what: impl Into<String>, instead: &str) {
        self.add(Impact::Replaced, place, what, instead);
    }

    pub(crate) fn not_needed(&self, place: &Place, what: impl Into<String>) {
        self.add(Impact::NotNeeded, place, what, "");
    }

    /// The most severe first, and each once.
    pub fn into_sorted(self) -> Vec<Finding> {
        let mut findings = self.0.into_inner();
        findings.sort();
        findings.dedup();
        findings
    }
}

impl Unsupported {
    pub(crate) fn new(what: impl Into<String>, instead: impl Into<String>) -> Self {
        Self {
            what: what.into(),
            instead: instead.into(),
        }
    }
}

pub(crate) fn unsupported<T>(
    what: impl Into<String>,
    instead: impl Into<String>,
) -> Result<T, Unsupported> {
    Err(Unsupported::new(what, instead))
}
