use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::libc::{in_pktinfo, in6_pktinfo};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, MultiHeaders, RecvMsg, SockaddrStorage, recvmmsg,
};
use radgate_radius::MAX_PACKET_LENGTH;

use super::{BATCH_SIZE, Ends};

/// Buffers for one socket and one thread. Octets beyond 4096 are cut off, which loses only padding.
pub(crate) struct Receiver {
    headers: MultiHeaders<SockaddrStorage>,
    buffers: Vec<[u8; MAX_PACKET_LENGTH]>,
    /// The buffer, the length and the ends of each datagram.
    received: Vec<(usize, usize, Ends)>,
}

impl Receiver {
    pub(crate) fn new(bound_to: SocketAddr) -> Self {
        let control = match bound_to.ip() {
            ip if !ip.is_unspecified() => None,
            IpAddr::V4(_) => Some(nix::cmsg_space!(in_pktinfo)),
            IpAddr::V6(_) => Some(nix::cmsg_space!(in6_pktinfo)),
        };
        Self {
            headers: MultiHeaders::preallocate(BATCH_SIZE, control),
            buffers: vec![[0; MAX_PACKET_LENGTH]; BATCH_SIZE],
            received: Vec::with_capacity(BATCH_SIZE),
        }
    }

    /// Waits for one datagram, and takes with it only those that are there already. It comes back
    /// empty when the socket's timeout passes.
    pub(crate) fn receive(&mut self, socket: &UdpSocket) -> io::Result<()> {
        self.received.clear();
        let mut buffers = self.buffers.iter_mut();
        let mut slices: [_; BATCH_SIZE] = std::array::from_fn(|_| {
            [IoSliceMut::new(
                buffers.next().map_or(&mut [], |buffer| buffer),
            )]
        });
        let flags = MsgFlags::MSG_WAITFORONE;
        let messages = match recvmmsg(
            socket.as_raw_fd(),
            &mut self.headers,
            &mut slices,
            flags,
            None,
        ) {
            Err(Errno::EAGAIN | Errno::EINTR) => return Ok(()),
            other => other?,
        };
        for (index, message) in messages.enumerate() {
            self.received
                .extend(ends(&message).map(|ends| (index, message.bytes, ends)));
        }
        Ok(())
    }

    pub(crate) fn datagrams(&self) -> impl ExactSizeIterator<Item = (&[u8], Ends)> {
        (self.received.iter()).map(|&(index, length, ends)| (&self.buffers[index][..length], ends))
    }
}

fn ends(message: &RecvMsg<SockaddrStorage>) -> Option<Ends> {
    let address = message.address.as_ref()?;
    let peer = match address.as_sockaddr_in() {
        Some(ipv4) => SocketAddr::from(*ipv4),
        None => SocketAddr::from(*address.as_sockaddr_in6()?),
    };
    let local = message.cmsgs().ok()?.find_map(|control| match control {
        ControlMessageOwned::Ipv4PacketInfo(info) => {
            Some(Ipv4Addr::from_bits(u32::from_be(info.ipi_spec_dst.s_addr)).into())
        }
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_addr.s6_addr.into()),
        _ => None,
    });
    Some(Ends { peer, local })
}
