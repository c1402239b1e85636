//! Whether a home server may be given one more request.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::backlog::{Backlog, Sent};
use super::failure::Failure;
use super::settings::HomeSettings;

/// A third of a NAS's usual timeout, and well before our first retransmission.
const MAX_QUEUE_TIME: Duration = Duration::from_secs(1);

/// For one type of request to one home server.
pub(super) struct Admission(Mutex<Backlog>);

/// What the requests to all home servers share.
#[derive(Clone, Copy)]
pub(super) struct SharedLimit<'a> {
    pub(super) taken: &'a AtomicUsize,
    pub(super) size: usize,
}

/// Counts a request as open until it is dropped.
pub(super) struct Permit<'a> {
    backlog: &'a Mutex<Backlog>,
    limit: SharedLimit<'a>,
    sent: Sent,
    is_answered: bool,
    deadline: Option<Instant>,
}

impl Admission {
    pub(super) fn new(settings: &HomeSettings) -> Self {
        let queue_time = MAX_QUEUE_TIME.min(settings.response_window / 4);
        Self(Mutex::new(Backlog::new(queue_time, Instant::now())))
    }

    /// A server may hold no more of the shared limit than is still free. So one takes half of it at most,
    /// and however many are stuck, some is left for the others and for local logins.
    pub(super) fn admit<'a>(
        &'a self,
        limit: SharedLimit<'a>,
        is_conversation: bool,
        deadline: Option<Instant>,
        now: Instant,
    ) -> Result<Permit<'a>, Failure> {
        let free = limit
            .size
            .saturating_sub(limit.taken.load(Ordering::Relaxed));
        let share = if is_conversation {
            free + free / 2
        } else {
            free
        };
        let mut backlog = self.0.lock();
        if backlog.open() > share {
            return Err(Failure::HasItsShare);
        }
        let sent = backlog.admit(is_conversation, now);
        let sent = sent.ok_or(Failure::QueueTooLong)?;
        limit.taken.fetch_add(1, Ordering::Relaxed);
        Ok(Permit {
            backlog: &self.0,
            limit,
            sent,
            is_answered: false,
            deadline,
        })
    }
}

impl Permit<'_> {
    pub(super) fn is_overdue(&self, now: Instant) -> bool {
        self.deadline.is_some_and(|deadline| now >= deadline)
    }

    /// A second copy would only lengthen the queue of a server that is overloaded.
    pub(super) fn may_retransmit(&self, now: Instant) -> bool {
        !self.is_overdue(now) && !self.backlog.lock().is_limited(now)
    }

    /// For a request whose response window has passed.
    pub(super) fn silence(&self, now: Instant) -> Failure {
        if self.backlog.lock().has_dropped(self.sent, now) {
            Failure::Dropped
        } else {
            Failure::Silent
        }
    }

    pub(super) fn answered(&mut self, now: Instant) {
        if !std::mem::replace(&mut self.is_answered, true) {
            self.backlog.lock().answered(self.sent, now);
        }
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.limit.taken.fetch_sub(1, Ordering::Relaxed);
        if !self.is_answered {
            self.backlog.lock().abandoned();
        }
    }
}
