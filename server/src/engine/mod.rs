//! The running server: listeners, and a request's way from a socket to the pipeline and back.

mod admission;
mod caller;
mod census;
mod connection;
mod dispatcher;
mod door;
pub(crate) mod dry_run;
mod duplicates;
#[cfg(test)]
pub(crate) mod faulty;
mod inlet;
mod job;
mod lazy_task;
mod listener;
mod occupancy;
mod outbox;
mod reply;
pub(crate) mod sockets;
mod spares;
mod statistics;
mod tacacs;
mod tcp;
mod waiting;
mod worker;

use std::sync::atomic::AtomicI64;

use arc_swap::ArcSwap;
use jiff::Timestamp;
use tokio::sync::watch;

pub(crate) use self::census::CountsByAddress;
pub(crate) use self::occupancy::Class;
use self::occupancy::PendingCounts;
pub(crate) use self::reply::ReplyWriter;
pub(crate) use self::sockets::cannot_listen;
pub(crate) use self::tcp::{accept, bind_stream};
use crate::config::Config;
pub(crate) use crate::telemetry::{Discard, discard, discard_totals};

/// What every listener shares.
pub(crate) struct Server {
    pub(crate) config: ArcSwap<Config>,
    /// Runs the requests that wait.
    pub(crate) runtime: tokio::runtime::Handle,
    pub(crate) occupancy: PendingCounts,
    pub(crate) started_at: Timestamp,
    /// The Unix second in which the configuration went live.
    pub(crate) loaded_at: AtomicI64,
    pub(crate) traces_everything: bool,
    /// Sent at each reload too. Each connection has a receiver for as long as it lasts.
    pub(crate) phase: watch::Sender<Phase>,
}

impl Server {
    pub(crate) fn is_stopping(&self) -> bool {
        *self.phase.borrow() == Phase::Stopping
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    Serving,
    Stopping,
}
