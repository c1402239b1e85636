use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use radgate_radius::{MAX_PACKET_LENGTH, SharedSecret};
use tokio::net::UdpSocket;
use tokio::time::{Instant, timeout_at};

use super::Outgoing;
use crate::telemetry::Discard;

/// How often a request is sent, and how long each copy is waited for.
#[derive(Clone, Copy)]
pub(crate) struct RetryPolicy {
    pub(crate) attempts: u32,
    pub(crate) timeout: Duration,
}

/// Something that came instead of a genuine reply.
#[derive(Clone, Copy)]
pub(crate) enum ReplyError {
    Refused(Discard),
    /// By ICMP, which anyone can forge, so the wait goes on.
    Unreachable(io::ErrorKind),
}

/// A socket that the kernel lets hear from `peer` only.
pub(crate) fn connect(peer: SocketAddr, source: Option<IpAddr>) -> io::Result<UdpSocket> {
    let any: IpAddr = match peer {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = std::net::UdpSocket::bind((source.unwrap_or(any), 0))?;
    crate::net::udp::allow_fragments(&socket)?;
    socket.connect(peer)?;
    socket.set_nonblocking(true)?;
    UdpSocket::from_std(socket)
}

/// Sends one request until a genuine reply comes. `heard` is told of whatever else does.
pub(crate) async fn exchange(
    socket: &UdpSocket,
    request: &Outgoing,
    secret: &SharedSecret,
    patience: RetryPolicy,
    mut heard: impl FnMut(ReplyError),
) -> io::Result<Option<Vec<u8>>> {
    let mut buffer = vec![0; MAX_PACKET_LENGTH];
    for _ in 0..patience.attempts {
        // An error here may only be the ICMP answer to an earlier copy.
        if socket.send(request.bytes()).await.is_err() {
            socket.send(request.bytes()).await?;
        }
        let deadline = Instant::now() + patience.timeout;
        while let Ok(received) = timeout_at(deadline, socket.recv(&mut buffer)).await {
            let length = match received {
                Ok(length) => length,
                Err(error) => {
                    heard(ReplyError::Unreachable(error.kind()));
                    continue;
                }
            };
            match request.check_reply(&buffer[..length], secret) {
                Ok(()) => return Ok(Some(buffer[..length].to_vec())),
                Err(reason) => heard(ReplyError::Refused(reason)),
            }
        }
    }
    Ok(None)
}
