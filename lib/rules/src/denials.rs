//! What the audit log is told of an `abac` denial, and the queue that takes it there.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use jiff::Timestamp;
use parking_lot::Mutex;

use crate::{Answer, Compiled, Query, Rules};

const QUEUE_LENGTH: usize = 256;

pub struct Denial {
    pub time: Timestamp,
    pub user: String,
    /// The module instance that asked the rules, if one did.
    pub module: Option<String>,
    pub action: String,
    pub resource_type: String,
    pub service_name: String,
    /// Those of the rule that denied.
    pub required_tags: Vec<String>,
    /// `None` where no rule matched.
    pub matched_rule_id: Option<i64>,
}

/// The modules' denials on their way to the audit log. What does not fit is only counted.
#[derive(Default)]
pub struct Denials {
    queue: Mutex<Vec<Denial>>,
    /// Zero until there is an audit log to take them.
    capacity: AtomicUsize,
    dropped: AtomicU64,
}

impl Denial {
    pub fn new(rules: &Rules, query: &Query, answer: &Answer) -> Self {
        let required_tags = match (&rules.0, &answer.rule) {
            (Compiled::Abac(abac), Some(rule)) => abac.required_tags(rule).to_vec(),
            _ => Vec::new(),
        };
        Self {
            time: query.time.instant,
            user: query.user.clone(),
            module: None,
            action: query.action.clone(),
            resource_type: query.resource.field("type").to_owned(),
            service_name: query.resource.field("service_name").to_owned(),
            required_tags,
            matched_rule_id: answer.rule_name().and_then(|id| id.parse().ok()),
        }
    }
}

impl Denials {
    pub fn start_collecting(&self) {
        self.capacity.store(QUEUE_LENGTH, Ordering::Relaxed);
    }

    /// Calls `denial` only if there is space for it.
    pub fn push_with(&self, denial: impl FnOnce() -> Denial) {
        let capacity = self.capacity.load(Ordering::Relaxed);
        if capacity == 0 {
            return;
        }
        let mut queue = self.queue.lock();
        if queue.len() < capacity {
            queue.push(denial());
        } else {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.queue.lock().is_empty()
    }

    /// Those that wait, and how many did not fit since the last call.
    pub fn take(&self) -> (Vec<Denial>, u64) {
        let mut queue = self.queue.lock();
        let dropped = self.dropped.swap(0, Ordering::Relaxed);
        (std::mem::take(&mut *queue), dropped)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_counts_what_it_drops() {
        let rules = Rules::from_records("[]".into()).expect("no records are valid");
        let query = Query::default();
        let denial = || Denial::new(&rules, &query, &rules.decide(&query));
        let denials = Denials::default();
        denials.push_with(denial);
        assert!(denials.is_empty());
        denials.start_collecting();
        (0..QUEUE_LENGTH + 7).for_each(|_| denials.push_with(denial));
        let (kept, dropped) = denials.take();
        assert_eq!((kept.len(), dropped), (QUEUE_LENGTH, 7));
    }
}
