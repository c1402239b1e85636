use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};

use nix::errno::Errno;
use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, MsgFlags, MultiHeaders, SockaddrIn, SockaddrIn6, SockaddrLike, sendmmsg,
};

use super::{BATCH_SIZE, Ends};

/// A packet and where it goes.
pub(crate) trait Datagram {
    /// On a connected socket, leaving the address out spares the kernel a route look-up.
    const IS_FOR_CONNECTED_SOCKET: bool = false;

    fn bytes(&self) -> &[u8];
    fn ends(&self) -> Ends;
}

/// The kernel's view of a batch: without a source address, and with one. They hold raw pointers,
/// so each thread has its own.
struct Headers<Address>([MultiHeaders<Address>; 2]);

thread_local! {
    static IPV4: RefCell<Headers<SockaddrIn>> = RefCell::new(Headers::new(nix::cmsg_space!(in_pktinfo)));
    static IPV6: RefCell<Headers<SockaddrIn6>> = RefCell::new(Headers::new(nix::cmsg_space!(in6_pktinfo)));
}

/// Never waits. A datagram that cannot be sent goes to `failed`, and does not hold up the others.
pub(crate) fn send<D: Datagram>(
    socket: &impl AsRawFd,
    datagrams: &[D],
    mut failed: impl FnMut(&D, io::Error),
) {
    // One control message covers a whole call, so each run of one source address gets its own.
    for mut run in datagrams.chunk_by(|one, next| one.ends().local == next.ends().local) {
        let mut retried = false;
        while let Some(first) = run.first() {
            match send_some(
                socket.as_raw_fd(),
                &run[..run.len().min(BATCH_SIZE)],
                first.ends(),
            ) {
                Ok(sent) => run = &run[sent.max(1)..],
                // The error may only be the ICMP answer to an earlier packet.
                Err(_) if !retried => {
                    retried = true;
                    continue;
                }
                Err(error) => {
                    failed(first, error.into());
                    run = &run[1..];
                }
            }
            retried = false;
        }
    }
}

fn send_some(socket: RawFd, run: &[impl Datagram], first: Ends) -> Result<usize, Errno> {
    match (first.peer, first.local) {
        (SocketAddr::V4(_), local) => {
            let source = match local {
                Some(IpAddr::V4(address)) => Some(ipv4_source(address)),
                _ => None,
            };
            let control = source.as_ref().map(ControlMessage::Ipv4PacketInfo);
            let address = |peer| {
                if let SocketAddr::V4(peer) = peer {
                    Some(peer.into())
                } else {
                    None
                }
            };
            IPV4.with_borrow_mut(|headers| headers.send(socket, run, address, control))
        }
        (SocketAddr::V6(_), local) => {
            let source = match local {
                Some(IpAddr::V6(address)) => Some(ipv6_source(address)),
                _ => None,
            };
            let control = source.as_ref().map(ControlMessage::Ipv6PacketInfo);
            let address = |peer| {
                if let SocketAddr::V6(peer) = peer {
                    Some(peer.into())
                } else {
                    None
                }
            };
            IPV6.with_borrow_mut(|headers| headers.send(socket, run, address, control))
        }
    }
}

pub(super) fn ipv4_source(address: Ipv4Addr) -> in_pktinfo {
    in_pktinfo {
        ipi_ifindex: 0,
        ipi_spec_dst: in_addr {
            s_addr: address.to_bits().to_be(),
        },
        ipi_addr: in_addr { s_addr: 0 },
    }
}

pub(super) fn ipv6_source(address: Ipv6Addr) -> in6_pktinfo {
    in6_pktinfo {
        ipi6_addr: in6_addr {
            s6_addr: address.octets(),
        },
        ipi6_ifindex: 0,
    }
}

impl<Address: SockaddrLike + Copy> Headers<Address> {
    fn new(control_space: Vec<u8>) -> Self {
        Self(
            [None, Some(control_space)]
                .map(|control| MultiHeaders::preallocate(BATCH_SIZE, control)),
        )
    }

    fn send<D: Datagram>(
        &mut self,
        socket: RawFd,
        run: &[D],
        address: impl Fn(SocketAddr) -> Option<Address>,
        control: Option<ControlMessage>,
    ) -> Result<usize, Errno> {
        let mut slices = [[IoSlice::new(&[])]; BATCH_SIZE];
        let mut peers = [None; BATCH_SIZE];
        for (index, datagram) in run.iter().enumerate() {
            slices[index] = [IoSlice::new(datagram.bytes())];
            peers[index] = address(datagram.ends().peer).filter(|_| !D::IS_FOR_CONNECTED_SOCKET);
        }
        let headers = &mut self.0[usize::from(control.is_some())];
        let (slices, peers) = (&slices[..run.len()], &peers[..run.len()]);
        Ok(sendmmsg(
            socket,
            headers,
            slices,
            peers,
            control.as_slice(),
            MsgFlags::MSG_DONTWAIT,
        )?
        .count())
    }
}
