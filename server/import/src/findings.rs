//! What did not come across as it was.

use std::cell::RefCell;

use radgate_source::Place;

use crate::tree::Setting;

#[derive(Default)]
pub struct Findings(RefCell<Vec<Finding>>);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Finding {
    pub weight: Weight,
    pub place: Place,
    /// Neither of these holds a secret.
    pub what: String,
    pub instead: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Weight {
    /// Without it, someone who was refused could get in. `check` fails until it is dealt with.
    Blocking,
    /// It is missing, and nobody gains by that.
    LeftOut,
    /// radgate does it in its own way.
    Replaced,
    /// There is nothing to do about it.
    Needless,
}

impl Findings {
    pub fn add(
        &self,
        weight: Weight,
        place: &Place,
        what: impl Into<String>,
        instead: impl Into<String>,
    ) {
        self.0.borrow_mut().push(Finding {
            weight,
            place: place.clone(),
            what: what.into(),
            instead: instead.into(),
        });
    }

    pub(crate) fn blocking(&self, place: &Place, what: impl Into<String>, instead: &str) {
        self.add(Weight::Blocking, place, what, instead);
    }

    pub(crate) fn left_out(&self, place: &Place, what: impl Into<String>, instead: &str) {
        self.add(Weight::LeftOut, place, what, instead);
    }

    pub(crate) fn replaced(&self, place: &Place, what: impl Into<String>, instead: &str) {
        self.add(Weight::Replaced, place, what, instead);
    }

    pub(crate) fn needless(&self, place: &Place, what: impl Into<String>) {
        self.add(Weight::Needless, place, what, "");
    }

    /// For a setting that we lack, if it is there.
    pub(crate) fn lacks(&self, weight: Weight, setting: Option<&Setting>, instead: &str) {
        if let Some(setting) = setting {
            let what = format!("`{}` is not carried over", setting.name);
            self.add(weight, &setting.place, what, instead);
        }
    }

    /// The gravest first, and each once.
    pub fn into_sorted(self) -> Vec<Finding> {
        let mut findings = self.0.into_inner();
        findings.sort();
        findings.dedup();
        findings
    }
}
