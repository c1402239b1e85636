//! All that `radgate client` knows of the transport.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use radgate_radius::SharedSecret;
use tokio::net::UdpSocket;

use super::{Mishap, Outgoing, Patience, connect, exchange};

/// The two ends of a [`Connection`], as far as they are chosen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Route {
    pub(crate) server: SocketAddr,
    pub(crate) source: Option<IpAddr>,
}

/// Carries one request at a time.
pub(super) struct Connection {
    pub(super) route: Route,
    pub(super) local: SocketAddr,
    socket: UdpSocket,
}

impl Connection {
    pub(super) fn open(route: Route) -> io::Result<Self> {
        let socket = connect(route.server, route.source)?;
        Ok(Self {
            route,
            local: socket.local_addr()?,
            socket,
        })
    }

    /// Sends the request once, and gives the genuine reply if one comes in time.
    pub(super) async fn attempt(
        &self,
        request: &Outgoing,
        secret: &SharedSecret,
        timeout: Duration,
        heard: impl FnMut(Mishap),
    ) -> io::Result<Option<Vec<u8>>> {
        let patience = Patience {
            attempts: 1,
            timeout,
        };
        exchange(&self.socket, request, secret, patience, heard).await
    }
}
