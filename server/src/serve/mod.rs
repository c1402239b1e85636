//! The running server: listeners, and a request's way from a socket to the pipeline and back.

mod admission;
mod caller;
mod connection;
mod discard;
mod dispatcher;
mod door;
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
mod spares;
mod supervisor;
mod tacacs;
mod waiting;
mod worker;

use arc_swap::ArcSwap;
use tokio::sync::watch;

pub(crate) use self::discard::{Discard, discard};
use self::occupancy::Occupancy;
pub(crate) use self::reply::ReplyWriter;
pub(crate) use self::supervisor::Supervisor;
use crate::config::Config;

/// What every listener shares.
struct Server {
    config: ArcSwap<Config>,
    /// Runs the requests that wait.
    runtime: tokio::runtime::Handle,
    occupancy: Occupancy,
    traces_everything: bool,
    /// Sent at each reload too. Each connection has a receiver for as long as it lasts.
    phase: watch::Sender<Phase>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Serving,
    Stopping,
}
