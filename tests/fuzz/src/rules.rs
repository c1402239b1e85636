//! A file of access rules in any dialect. After a form feed comes a query.

use std::path::{Path, PathBuf};

use radgate_rules::{Decision, Dialect, Moment, Query, Rules};
use radgate_source::Source;

use crate::Scratch;
use crate::scratch::{render, split_once};

pub(crate) fn fuzz(input: &[u8], scratch: &Scratch) {
    let (text, query) = split_once(input, b'\x0c');
    scratch.store("rules", text);
    let query = Query::from_json(query, Moment::default()).unwrap_or_default();
    let named_at = Source::new("input", PathBuf::new(), Vec::new()).at(0..0);
    for (_, dialect) in Dialect::NAMES {
        let loader = scratch.loader();
        let rules = Rules::load(dialect, Path::new("rules"), &named_at, &loader);
        assert_eq!(rules.is_some(), loader.error_count() == 0);
        render(&loader.take_diagnostics());
        if let Some(answer) = rules.map(|rules| rules.decide(&query)) {
            assert!(
                answer.decision == Decision::Allow
                    || (answer.args.is_empty() && answer.actions.is_empty())
            );
        }
    }
}
