//! A listening TCP socket, whether for RADIUS, TACACS+ or the admin.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpStream};

use super::{Discard, discard};
use crate::config::Binding;
use crate::net::udp;

const BACKLOG: i32 = 1024;
/// Out of file descriptors, `accept` fails again at once.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(250);

/// `displaced` are about to close, and the new address may overlap theirs. Needs a runtime.
pub(crate) fn bind_stream(binding: Binding, displaced: &[&TcpListener]) -> io::Result<TcpListener> {
    let address = binding.address;
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(binding.ipv6_only)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    // Sharing is on only for this moment. Left on, it would let a second server bind silently.
    let share = |on| {
        let mut others = displaced.iter().map(|other| SockRef::from(*other));
        others.try_for_each(|other| other.set_reuse_port(on))?;
        socket.set_reuse_port(on)
    };
    share(!displaced.is_empty())?;
    let bound = socket
        .bind(&address.into())
        .and_then(|()| socket.listen(BACKLOG));
    share(false).and(bound)?;
    TcpListener::from_std(socket.into())
}

/// The next connection and its peer. A failure is logged under `address`, and tried again.
pub(crate) async fn accept(socket: &TcpListener, address: SocketAddr) -> (TcpStream, SocketAddr) {
    loop {
        match socket.accept().await {
            Ok((stream, peer)) => return (stream, udp::unmapped(peer)),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                discard(Discard::TooManyConnections, address, "", &error);
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}
