//! `abac` rules that are kept in a database, and change while the server runs.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arc_swap::ArcSwapOption;
use radgate_source::{Diagnostic, Loader, Source};

use crate::abac::Abac;
use crate::{Compiled, Rules, json};

/// The service through which the database's owner hands the rules to the modules.
#[derive(Default)]
pub struct StoredRules {
    current: ArcSwapOption<Rules>,
    subscribers: AtomicUsize,
}

/// A module's use of the stored rules.
pub struct Subscription(Arc<StoredRules>);

/// Every mistake in some records. It is displayed on one line.
#[derive(Debug, thiserror::Error)]
#[error("{}", on_one_line(mistakes))]
pub struct RecordError {
    mistakes: Vec<Diagnostic>,
}

impl Rules {
    /// Loads `abac` records that are in the database already, whatever [`Self::check_records`]
    /// says.
    pub fn from_records(records: String) -> Result<Self, RecordError> {
        let loader = Loader::new(Path::new("/"));
        match load(records, &loader) {
            Some(rules) if loader.error_count() == 0 => Ok(Self(Compiled::Abac(rules))),
            _ => Err(RecordError {
                mistakes: loader.take_diagnostics(),
            }),
        }
    }

    /// Also refuses what a file would get a warning for, since a call has nowhere to show one.
    pub fn check_records(records: String) -> Result<(), RecordError> {
        let loader = Loader::new(Path::new("/"));
        load(records, &loader);
        let mistakes = loader.take_diagnostics();
        if mistakes.is_empty() {
            return Ok(());
        }
        Err(RecordError { mistakes })
    }
}

fn load(records: String, loader: &Loader) -> Option<Abac> {
    let source = Source::new("stored rules", PathBuf::new(), records.into_bytes());
    json::read(loader, &source, |root| Abac::load_records(root, false))
}

fn on_one_line(mistakes: &[Diagnostic]) -> String {
    let mut parts = Vec::new();
    for mistake in mistakes {
        parts.push(mistake.message.as_str());
        parts.extend(mistake.help.iter().map(String::as_str));
    }
    parts.join("; ")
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

    pub fn subscribe(self: Arc<Self>) -> Subscription {
        self.subscribers.fetch_add(1, Ordering::Relaxed);
        Subscription(self)
    }
}

impl Subscription {
    pub fn current(&self) -> Option<Arc<Rules>> {
        self.0.current()
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.0.subscribers.fetch_sub(1, Ordering::Relaxed);
    }
}
