//! The admin's own tests of a configuration, in `DIR/tests/*.toml`.

mod case;
mod expectation;
mod report;

use radgate_radius::Dictionary;
use radgate_source::{Diagnostic, Loader};

pub(crate) use self::case::load_cases;
pub(crate) use self::report::{Coverage, Report, to_junit};

/// What is wrong with the test files in the loader's directory.
pub fn check_tests(loader: &Loader, dictionary: &Dictionary) -> Vec<Diagnostic> {
    load_cases(loader, dictionary);
    loader.take_diagnostics()
}
