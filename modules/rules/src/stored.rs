//! `abac` rules that are kept in a database, and change while the server runs.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arc_swap::ArcSwapOption;
use radgate_pipeline::text::{Loader, Source};

use crate::abac::Abac;
use crate::{Compiled, Rules, json};

/// The service through which the database's owner hands the rules to the modules.
#[derive(Default)]
pub struct StoredRules {
    current: ArcSwapOption<Rules>,
    subscribers: AtomicUsize,
}

/// A module's use of the stored rules.
pub(crate) struct Subscription(Arc<StoredRules>);

impl Rules {
    /// Loads `abac` records as a file's would be loaded. The error names every mistake.
    pub fn from_records(records: String) -> Result<Self, String> {
        let loader = Loader::new(Path::new("/"));
        let source = Source::new("stored rules", PathBuf::new(), records.into_bytes());
        match json::read(&loader, &source, |root| Abac::load_records(root, false)) {
            Some(rules) if loader.error_count() == 0 => Ok(Self(Compiled::Abac(rules))),
            _ => {
                let mistakes = loader.take_diagnostics().into_iter();
                let parts = mistakes.flat_map(|found| [vec![found.message], found.help].concat());
                Err(parts.collect::<Vec<_>>().join("; "))
            }
        }
    }
}

impl StoredRules {
    /// `None` until the database has been read.
    pub fn current(&self) -> Option<Arc<Rules>> {
        self.current.load_full()
    }

    pub fn replace(&self, rules: Arc<Rules>) {
        self.current.store(Some(rules));
    }

    /// Whether any module decides by them.
    pub fn are_used(&self) -> bool {
        self.subscribers.load(Ordering::Relaxed) > 0
    }

    pub(crate) fn subscribe(self: Arc<Self>) -> Subscription {
        self.subscribers.fetch_add(1, Ordering::Relaxed);
        Subscription(self)
    }
}

impl Subscription {
    pub(crate) fn current(&self) -> Option<Arc<Rules>> {
        self.0.current()
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.0.subscribers.fetch_sub(1, Ordering::Relaxed);
    }
}
