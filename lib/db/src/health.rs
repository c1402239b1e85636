//! Whether a database is in an outage, and the log's one line for its start and one for its end.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::Error;
use crate::error::Cause;

/// After a failure to connect, or a write to a read-only server, the same fails at once for this
/// long.
const RETRY_PAUSE: Duration = Duration::from_millis(250);

pub(crate) struct Health {
    /// Absent if the caller does its own logging.
    logged_as: Option<String>,
    outage: Mutex<Outage>,
}

/// It lasts while either is there.
#[derive(Default)]
struct Outage {
    /// Any answer ends this.
    down: Option<Failure>,
    /// Only a write that works ends this.
    read_only: Option<Failure>,
}

struct Failure {
    cause: Error,
    next_attempt: Instant,
}

impl Health {
    pub(crate) fn new(logged_as: Option<String>) -> Self {
        let outage = Mutex::default();
        Self { logged_as, outage }
    }

    pub(crate) fn is_up(&self) -> bool {
        self.outage.lock().is_over()
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.outage.lock().read_only.is_some()
    }

    /// Why nothing gets an answer, if that is so.
    pub(crate) fn why_down(&self) -> Option<Error> {
        let outage = self.outage.lock();
        outage.down.as_ref().map(|failure| failure.cause.clone())
    }

    pub(crate) fn may_connect(&self) -> Result<(), Error> {
        Failure::allows_attempt(self.outage.lock().down.as_ref())
    }

    pub(crate) fn may_write(&self) -> Result<(), Error> {
        Failure::allows_attempt(self.outage.lock().read_only.as_ref())
    }

    pub(crate) fn note_answer(&self, has_written: bool) {
        let mut outage = self.outage.lock();
        if outage.is_over() {
            return;
        }
        outage.down = None;
        if has_written {
            outage.read_only = None;
        }
        if outage.is_over()
            && let Some(name) = &self.logged_as
        {
            tracing::info!("the database {name} is available again");
        }
    }

    pub(crate) fn note_failure(&self, cause: &Error) {
        if cause.cause() == Cause::ReadOnly {
            self.note(cause, RETRY_PAUSE, |outage| &mut outage.read_only);
        } else {
            self.note(cause, Duration::ZERO, |outage| &mut outage.down);
        }
    }

    pub(crate) fn note_failure_to_connect(&self, cause: &Error) {
        self.note(cause, RETRY_PAUSE, |outage| &mut outage.down);
    }

    fn note(&self, cause: &Error, pause: Duration, part: fn(&mut Outage) -> &mut Option<Failure>) {
        let mut outage = self.outage.lock();
        if outage.is_over()
            && let Some(name) = &self.logged_as
        {
            tracing::error!("the database {name} is unavailable: {cause}");
        }
        let failure = part(&mut outage);
        // A call that failed because of the pause must not prolong it.
        if Failure::allows_attempt(failure.as_ref()).is_ok() {
            *failure = Some(Failure {
                cause: cause.clone(),
                next_attempt: Instant::now() + pause,
            });
        }
    }
}

impl Outage {
    fn is_over(&self) -> bool {
        self.down.is_none() && self.read_only.is_none()
    }
}

impl Failure {
    fn allows_attempt(failure: Option<&Self>) -> Result<(), Error> {
        match failure {
            Some(failure) if Instant::now() < failure.next_attempt => Err(failure.cause.clone()),
            _ => Ok(()),
        }
    }
}
