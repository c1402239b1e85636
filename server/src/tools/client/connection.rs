//! All that `radgate client` knows of the transport.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::Result;
use radgate_radius::SharedSecret;
use tokio::net::UdpSocket;
use tokio::sync::Semaphore;

use crate::net::outgoing::{Outgoing, ReplyError, RetryPolicy, connect_udp, exchange_over_udp};
use crate::net::stream::{CloseReason, PacketStream};
use crate::net::transport::{Connector, Transport, connect};

/// A server allows one address only so many handshakes at a time.
static CONNECTING: Semaphore = Semaphore::const_new(8);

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
    /// Why it can carry no more.
    pub(super) closed: Option<CloseReason>,
    carrier: Carrier,
}

enum Carrier {
    Datagrams(UdpSocket),
    Stream(PacketStream),
}

impl Connection {
    pub(super) async fn open(
        route: Route,
        transport: &dyn Transport,
        connector: Option<&dyn Connector>,
        timeout: Duration,
    ) -> Result<Self> {
        let (local, carrier) = if !transport.is_stream() {
            let socket = connect_udp(route.server, route.source)?;
            (socket.local_addr()?, Carrier::Datagrams(socket))
        } else {
            let _turn = CONNECTING.acquire().await?;
            let connecting = connect(route.server, route.source, connector, timeout);
            let (stream, _) = connecting.await?;
            let stream = PacketStream::new(stream, timeout);
            (stream.local_address()?, Carrier::Stream(stream))
        };
        Ok(Self {
            route,
            local,
            closed: None,
            carrier,
        })
    }

    /// Sends the request once, and gives the genuine reply if one comes in time.
    pub(super) async fn attempt(
        &mut self,
        request: &Outgoing,
        secret: &SharedSecret,
        timeout: Duration,
        mut heard: impl FnMut(ReplyError),
    ) -> Result<Option<Vec<u8>>> {
        let stream = match &mut self.carrier {
            Carrier::Stream(stream) => stream,
            Carrier::Datagrams(socket) => {
                let once = RetryPolicy {
                    attempts: 1,
                    timeout,
                };
                return Ok(exchange_over_udp(socket, request, secret, once, heard).await?);
            }
        };
        stream.queue(request.bytes());
        let deadline = tokio::time::Instant::now() + timeout;
        while let Ok(received) = tokio::time::timeout_at(deadline, stream.receive()).await {
            let closed = match received {
                Err(closed) => closed,
                Ok(reply) => match request.check_reply(&reply, secret) {
                    Ok(()) => return Ok(Some(reply.into())),
                    Err(reason) if reason.closes_connection() => CloseReason::Unverified,
                    Err(reason) => {
                        heard(ReplyError::Refused(reason));
                        continue;
                    }
                },
            };
            self.closed = Some(closed);
            break;
        }
        Ok(None)
    }

    pub(super) async fn close(self) {
        if let (Carrier::Stream(stream), None) = (self.carrier, self.closed) {
            stream.close().await;
        }
    }
}
