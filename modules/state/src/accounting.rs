//! What an accounting record says has happened.

use radgate_pipeline::Request;
use radgate_pipeline::accounting::delay;
use radgate_radius::known::{self, acct_status};

use crate::store::Millis;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Event {
    Start,
    Interim,
    Stop,
    /// Accounting-On or Accounting-Off: none of the NAS's earlier sessions is left.
    NasRestart,
}

impl Event {
    pub(crate) fn of(request: &Request) -> Option<Self> {
        match request.lists.request.integer(known::ACCT_STATUS_TYPE)? {
            acct_status::START => Some(Self::Start),
            acct_status::STOP => Some(Self::Stop),
            acct_status::INTERIM_UPDATE => Some(Self::Interim),
            acct_status::ACCOUNTING_ON | acct_status::ACCOUNTING_OFF => Some(Self::NasRestart),
            _ => None,
        }
    }
}

/// When it happened. Event-Timestamp is of no use here, because the time is compared with those of
/// logins, which are by our clock and not by the NAS's.
pub(crate) fn event_time(request: &Request) -> Millis {
    (request.time.as_millisecond() - 1000 * delay(request).unwrap_or(0)).max(0)
}
