//! The admin's own tests of a configuration, in `DIR/tests/*.toml`.

mod case;
mod coverage;
mod expectation;
mod junit;
mod outage;

use radgate_radius::Dictionary;
use radgate_source::{Diagnostic, Loader};

pub(crate) use self::case::{Case, load_cases};
pub(crate) use self::coverage::Coverage;
pub(crate) use self::junit::to_junit;

/// What is wrong with the test files in the loader's directory.
pub fn check_tests(loader: &Loader, dictionary: &Dictionary) -> Vec<Diagnostic> {
    load_cases(loader, dictionary);
    loader.take_diagnostics()
}

/// How one test went.
pub(crate) struct Report<'a> {
    pub(crate) case: &'a Case,
    /// Empty if it passed. Otherwise the differences, as the lines of a diff.
    pub(crate) differences: Vec<String>,
    /// For a test that failed, the story of its request without colour.
    pub(crate) story: String,
}
