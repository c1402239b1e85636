//! RADIUS over TCP (RFC 6613) and TLS (RFC 6614): what listeners, the proxy and the client share.

mod acceptor;
mod connector;
mod handshake;
mod link;
mod questions;
mod refusal;

use std::io;
use std::sync::LazyLock;
use std::time::Duration;

use radgate_radius::{PacketCode, SharedSecret};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

pub(crate) use self::acceptor::Acceptor;
pub(crate) use self::connector::{Connector, connect};
pub(crate) use self::handshake::{Certificates, Proof, Psk};
pub(crate) use self::link::{Closed, Link, Stream};
pub(crate) use self::questions::{CannotAsk, Question, Questions};
pub(crate) use self::refusal::{is_request, refuse_request};
pub(crate) use crate::net::client::UNSUPPORTED_EXTENSION;

/// RFC 6614 section 2.1.
pub(crate) const TLS_PORT: u16 = 2083;
/// The time that each step of a connection may take, unless `stall_timeout` is set.
pub(crate) const STALL_TIMEOUT: Duration = Duration::from_secs(10);
/// RFC 6614 section 2.3.
pub(crate) const TLS_SECRET: &[u8] = b"radsec";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Transport {
    Udp,
    Tcp,
    Tls,
}

impl Transport {
    pub(crate) const NAMES: [(&str, Self); 3] =
        [("udp", Self::Udp), ("tcp", Self::Tcp), ("tls", Self::Tls)];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}

pub(crate) fn tls_secret() -> &'static SharedSecret {
    static SECRET: LazyLock<SharedSecret> = LazyLock::new(|| SharedSecret::new(TLS_SECRET));
    &SECRET
}

pub(crate) fn nak_for(change: PacketCode) -> PacketCode {
    match change {
        PacketCode::COA_REQUEST => PacketCode::COA_NAK,
        _ => PacketCode::DISCONNECT_NAK,
    }
}

/// Keepalive finds a peer that has vanished, and keeps the entry of a NAT on the way (RFC 6613
/// section 2.6).
pub(crate) fn tune(socket: &TcpStream) -> io::Result<()> {
    let keepalive = TcpKeepalive::new()
        .with_time(Duration::from_secs(60))
        .with_interval(Duration::from_secs(10))
        .with_retries(6);
    SockRef::from(socket).set_tcp_keepalive(&keepalive)?;
    socket.set_nodelay(true)
}
