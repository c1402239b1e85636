//! What `check --backends` gives a module, and what the module tells it.

use radgate_source::Severity;

use crate::Section;

pub struct BackendCheck<'a> {
    /// Those in which the instance can run.
    pub sections: &'a [Section],
    /// Takes each finding at once, so that their number needs no bound.
    pub report: &'a (dyn Fn(BackendFinding) + Sync),
}

/// Something wrong with a backend or with its data. It never holds a secret.
pub struct BackendFinding {
    pub severity: Severity,
    pub row: Option<StoredRow>,
    pub message: String,
}

pub struct StoredRow {
    pub table: String,
    pub id: String,
}

impl BackendCheck<'_> {
    pub fn error(&self, message: String) {
        (self.report)(BackendFinding::new(Severity::Error, message));
    }

    pub fn warning(&self, message: String) {
        (self.report)(BackendFinding::new(Severity::Warning, message));
    }
}

impl BackendFinding {
    /// One that is about no single row.
    pub fn new(severity: Severity, message: String) -> Self {
        Self {
            severity,
            row: None,
            message,
        }
    }
}
