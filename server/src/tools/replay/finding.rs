//! What came of one request.

use std::collections::BTreeSet;
use std::sync::Arc;

use radgate_radius::Octets;

use super::change::Change;
use super::comparison::Cause;

#[derive(Default)]
pub(super) struct Replayed {
    /// It was proxied, and the traffic does not hold the answer.
    pub(super) answer_is_assumed: bool,
    /// The instances that could have decided the answer, and that a dry run passes over.
    pub(super) modules_not_run: BTreeSet<String>,
    pub(super) unknown_names: Vec<String>,
    /// The backends that were down, each with its configuration and the cause.
    pub(super) outages: Vec<String>,
    pub(super) difference: Option<Difference>,
}

pub(super) struct Difference {
    pub(super) user: Octets,
    pub(super) change: Change,
    pub(super) cause: Arc<Cause>,
    pub(super) cause_is_inferred: bool,
}
