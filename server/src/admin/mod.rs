//! The server's side of the admin listener: its sockets, and what it shows of the running server.
//! The API and the console themselves are in `radgate-admin`.

mod explain;
mod exposition;
mod history;
mod host;
mod http;
mod kernel;
mod live;
mod logins;
mod metrics;
mod search;
mod sessions;
mod stores;
mod stories;
mod subject;
mod traces;
mod vitals;
mod watch;

use jiff::Timestamp;

pub(crate) use self::host::{AdminHost, Gate};
pub(crate) use self::kernel::UdpPort;
pub(crate) use self::live::ReloadRequest;
pub(crate) use self::watch::Watch;

fn rfc3339(time: Timestamp) -> String {
    format!("{time:.0}")
}
