use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};

use nix::libc::{in_pktinfo, in6_pktinfo};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, MultiHeaders, RecvMsg, SockaddrIn, SockaddrIn6, SockaddrLike,
    recvmmsg,
};
use radgate_radius::MAX_PACKET_LENGTH;

use super::{BATCH_SIZE, Ends};

/// A cache line more than a packet needs. Exactly 4096 octets apart, the starts of all the packets
/// would compete for the same few lines of the processor's cache.
type Buffer = [u8; MAX_PACKET_LENGTH + 192];

/// Buffers for one kind of socket and one thread. A longer datagram loses only its padding.
pub(crate) struct Receiver {
    headers: Headers,
    buffers: Vec<Buffer>,
    /// The buffer, the length and the ends of each datagram.
    received: Vec<(usize, usize, Ends)>,
}

enum Headers {
    Ipv4(MultiHeaders<SockaddrIn>),
    Ipv6(MultiHeaders<SockaddrIn6>),
}

impl Receiver {
    /// For sockets that are bound to `address`, or to any other of its kind.
    pub(crate) fn new(address: IpAddr) -> Self {
        let is_wildcard = address.is_unspecified();
        let headers = match address {
            IpAddr::V4(_) => Headers::Ipv4(MultiHeaders::preallocate(
                BATCH_SIZE,
                is_wildcard.then(|| nix::cmsg_space!(in_pktinfo)),
            )),
            IpAddr::V6(_) => Headers::Ipv6(MultiHeaders::preallocate(
                BATCH_SIZE,
                is_wildcard.then(|| nix::cmsg_space!(in6_pktinfo)),
            )),
        };
        Self {
            headers,
            buffers: vec![[0; _]; BATCH_SIZE],
            received: Vec::with_capacity(BATCH_SIZE),
        }
    }

    /// Waits as the socket does for one datagram, and takes with it only those that are there
    /// already. So a lone request is never held back.
    pub(crate) fn receive(&mut self, socket: &impl AsRawFd) -> io::Result<()> {
        self.received.clear();
        let (socket, buffers, received) =
            (socket.as_raw_fd(), &mut self.buffers, &mut self.received);
        match &mut self.headers {
            Headers::Ipv4(headers) => receive(socket, headers, buffers, received),
            Headers::Ipv6(headers) => receive(socket, headers, buffers, received),
        }
    }

    pub(crate) fn datagrams(&self) -> impl ExactSizeIterator<Item = (&[u8], Ends)> {
        self.received
            .iter()
            .map(|&(index, length, ends)| (&self.buffers[index][..length], ends))
    }
}

fn receive<Address: SockaddrLike + Copy + Into<SocketAddr>>(
    socket: RawFd,
    headers: &mut MultiHeaders<Address>,
    buffers: &mut [Buffer],
    received: &mut Vec<(usize, usize, Ends)>,
) -> io::Result<()> {
    let mut buffers = buffers.iter_mut();
    let mut slices: [_; BATCH_SIZE] = std::array::from_fn(|_| {
        [IoSliceMut::new(
            buffers.next().map_or(&mut [], |buffer| buffer),
        )]
    });
    let messages = recvmmsg(socket, headers, &mut slices, MsgFlags::MSG_WAITFORONE, None)?;
    for (index, message) in messages.enumerate() {
        if let Some(peer) = message.address.map(Into::into) {
            let local = destination(&message);
            received.push((index, message.bytes, Ends { peer, local }));
        }
    }
    Ok(())
}

fn destination<Address>(message: &RecvMsg<Address>) -> Option<IpAddr> {
    message.cmsgs().ok()?.find_map(|control| match control {
        ControlMessageOwned::Ipv4PacketInfo(info) => {
            Some(Ipv4Addr::from_bits(u32::from_be(info.ipi_spec_dst.s_addr)).into())
        }
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_addr.s6_addr.into()),
        _ => None,
    })
}
