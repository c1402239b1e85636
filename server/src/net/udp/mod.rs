//! UDP sockets that receive and send many datagrams with one system call.

mod receive;
mod segments;
mod send;

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use rustix::net::sockopt::{Ipv4PathMtuDiscovery, set_ip_mtu_discover};
use socket2::{Domain, SockRef, Socket, Type};

pub(crate) use self::receive::Receiver;
pub(crate) use self::segments::Segmenter;
pub(crate) use self::send::{Datagram, send};
use crate::config::Binding;

pub(crate) const BATCH_SIZE: usize = 64;
/// Some 4,000 requests, for the burst when every NAS reconnects at once. The kernel grants no more
/// than `net.core.rmem_max` and `wmem_max`.
pub(crate) const BUFFER_BYTES: usize = 4 << 20;
/// How soon an idle receiver notices a reload or the order to stop.
pub(crate) const IDLE_WAKEUP: Duration = Duration::from_millis(100);

/// The two ends of an exchange, as the socket sees them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Ends {
    pub(crate) peer: SocketAddr,
    /// On a wildcard socket, the address that was asked. A NAS ignores a reply from any other.
    pub(crate) local: Option<IpAddr>,
}

/// `displaced` are our own sockets that are about to close, whose addresses the new one may overlap.
pub(crate) fn bind(binding: Binding, displaced: &[&UdpSocket]) -> io::Result<UdpSocket> {
    let Binding {
        address, ipv6_only, ..
    } = binding;
    let socket = UdpSocket::from(Socket::new(
        Domain::for_address(address),
        Type::DGRAM,
        None,
    )?);
    let options = SockRef::from(&socket);
    if address.is_ipv6() {
        options.set_only_v6(ipv6_only)?;
    }
    allow_fragments(&socket)?;
    options.set_recv_buffer_size(BUFFER_BYTES)?;
    options.set_send_buffer_size(BUFFER_BYTES)?;
    socket.set_read_timeout(Some(IDLE_WAKEUP))?;
    match address.ip() {
        ip if !ip.is_unspecified() => {}
        IpAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
        IpAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
    }
    // Sharing is on only for this moment. Left on, it would let a second server bind silently.
    let share = |on| {
        let mut sockets = displaced.iter().copied().chain([&socket]);
        sockets.try_for_each(|socket| SockRef::from(socket).set_reuse_address(on))
    };
    share(!displaced.is_empty())?;
    let bound = options.bind(&address.into());
    share(false).and(bound)?;
    Ok(socket)
}

/// Linux sets "don't fragment" on every IPv4 datagram that fits its own link. A router before a
/// narrower link then drops it, and every copy too if a firewall stops the router's ICMP message.
/// On an IPv6 socket this covers the IPv4 peers. IPv6 itself has no such bit: only the sender
/// fragments, which Linux does once it has heard of the path's MTU.
pub(crate) fn allow_fragments(socket: &UdpSocket) -> io::Result<()> {
    Ok(set_ip_mtu_discover(socket, Ipv4PathMtuDiscovery::DONT)?)
}

/// Leaves new datagrams to whichever socket overlaps this one. It can still send, and what it has
/// taken in can still be read.
pub(crate) fn stop_receiving(socket: &UdpSocket) {
    // A connected socket hears from its peer only, and this one never sends to itself.
    if let Err(error) = socket
        .local_addr()
        .and_then(|itself| socket.connect(itself))
    {
        log::warn!("a removed listener goes on taking packets until it closes: {error}");
    }
}

/// An IPv4 client on a dual-stack socket is an IPv4 client.
pub(crate) fn unmapped(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}
