//! Why home servers gave no answer, and whether that makes the request an outage or an overload.

use std::fmt::Write;
use std::io;

use radgate_pipeline::flow::NetworkError;
use radgate_radius::codec::EncodeError;

use crate::net::outgoing::is_out_of_resources;
use crate::net::protocol_error::ProtocolError;

/// Each reads on from the server's name.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("did not answer")]
    Silent,
    #[error("has max_outstanding requests already")]
    Busy,
    #[error("answers other requests, but has too many and left this one unanswered")]
    Dropped,
    #[error("holds as much of max_requests as is still free")]
    HasItsShare,
    #[error("has a queue already, and would not answer in time")]
    QueueTooLong,
    #[error("was not asked, because max_request_time has passed")]
    Overdue,
    #[error("was not asked, because max_request_time leaves no time for it")]
    NoTime,
    #[error("is dead")]
    Dead,
    #[error("has a name that does not resolve")]
    Unresolved,
    #[error("is where the request came from (see loop_prevention)")]
    SentIt,
    #[error("cannot be reached: {0}")]
    Unreachable(#[from] io::Error),
    #[error("cannot be reached: {0}")]
    NotConnected(String),
    #[error("has no room on any of its max_connections")]
    Full,
    #[error("takes no accounting (Error-Cause 406)")]
    TakesNoAccounting,
    #[error("answered with {0}")]
    Refused(ProtocolError),
    #[error("cannot be sent the request: {0}")]
    Unsendable(#[from] EncodeError),
}

/// What became of one request at the servers of its pool.
#[derive(Default)]
pub(super) struct Failures {
    causes: String,
    is_overload: bool,
    was_sent: bool,
}

impl Failure {
    /// Whether the server or we lack capacity, so that the same request may succeed in a moment.
    pub(super) fn is_overload(&self) -> bool {
        match self {
            Self::Busy
            | Self::Dropped
            | Self::HasItsShare
            | Self::QueueTooLong
            | Self::Overdue
            | Self::Full => true,
            Self::Refused(error) => error.is_overload(),
            Self::Unreachable(error) => is_out_of_resources(error),
            _ => false,
        }
    }

    /// Whether it is of no use to ask another server.
    pub(super) fn is_final(&self) -> bool {
        match self {
            Self::Refused(error) => !error.is_worth_another_server(),
            _ => matches!(self, Self::Overdue),
        }
    }
}

impl Failures {
    pub(super) fn add(&mut self, server: &str, failure: &Failure) {
        let separator = if self.causes.is_empty() { "" } else { "; " };
        let _infallible = write!(self.causes, "{separator}{server} {failure}");
        self.is_overload |= failure.is_overload();
        self.was_sent |= matches!(
            failure,
            Failure::Silent | Failure::Dropped | Failure::NotConnected(_)
        );
    }

    /// Whether a server may have got the request, and has been waited for.
    pub(super) fn was_sent(&self) -> bool {
        self.was_sent
    }

    /// One server that was merely busy makes it an overload, since that one might have accepted.
    pub(super) fn into_error(self, pool: &str) -> NetworkError {
        let cause = format!("no server of pool {pool} answered: {}", self.causes);
        if self.is_overload {
            let was_sent = self.was_sent;
            NetworkError::Overload { cause, was_sent }
        } else {
            NetworkError::NoAnswer(cause)
        }
    }
}
