use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, MsgFlags, MultiHeaders, SockaddrStorage, sendmmsg, sendmsg,
};

use super::{BATCH_SIZE, Ends};

/// Sends batches on one socket from one thread.
pub(crate) struct Sender {
    headers: MultiHeaders<SockaddrStorage>,
    peers: Vec<Option<SockaddrStorage>>,
}

/// The control message that picks a datagram's source address.
enum Source {
    Ipv4(in_pktinfo),
    Ipv6(in6_pktinfo),
}

impl Sender {
    pub(crate) fn new(bound_to: SocketAddr) -> Self {
        let control = match bound_to.ip() {
            ip if !ip.is_unspecified() => None,
            IpAddr::V4(_) => Some(nix::cmsg_space!(in_pktinfo)),
            IpAddr::V6(_) => Some(nix::cmsg_space!(in6_pktinfo)),
        };
        Self {
            headers: MultiHeaders::preallocate(BATCH_SIZE, control),
            peers: Vec::with_capacity(BATCH_SIZE),
        }
    }

    /// A datagram that cannot be sent goes to `failed`, and does not hold up the others.
    pub(crate) fn send(
        &mut self,
        socket: &UdpSocket,
        datagrams: &[(Vec<u8>, Ends)],
        failed: impl Fn(Ends, io::Error),
    ) {
        // One control message covers a whole call, so each run of one source address gets its own.
        for mut run in datagrams.chunk_by(|(_, one), (_, next)| one.local == next.local) {
            while let Some((_, first)) = run.first() {
                match self.send_some(socket, &run[..run.len().min(BATCH_SIZE)], first.local) {
                    Ok(sent) => run = &run[sent.max(1)..],
                    Err(Errno::EINTR) => {}
                    Err(error) => {
                        failed(*first, error.into());
                        run = &run[1..];
                    }
                }
            }
        }
    }

    fn send_some(
        &mut self,
        socket: &UdpSocket,
        run: &[(Vec<u8>, Ends)],
        local: Option<IpAddr>,
    ) -> nix::Result<usize> {
        self.peers.clear();
        self.peers
            .extend(run.iter().map(|(_, ends)| Some(ends.peer.into())));
        let mut slices = [[IoSlice::new(&[])]; BATCH_SIZE];
        for (slice, (bytes, _)) in slices.iter_mut().zip(run) {
            *slice = [IoSlice::new(bytes)];
        }
        let source = local.map(Source::new);
        let control = source.as_ref().map(Source::message);
        let (fd, flags) = (socket.as_raw_fd(), MsgFlags::empty());
        Ok(sendmmsg(
            fd,
            &mut self.headers,
            &slices[..run.len()],
            &self.peers,
            control.as_slice(),
            flags,
        )?
        .count())
    }
}

/// Never waits for room in the socket's buffer.
pub(crate) fn send_one(socket: &UdpSocket, datagram: &[u8], ends: Ends) -> io::Result<()> {
    let source = ends.local.map(Source::new);
    let control = source.as_ref().map(Source::message);
    let (peer, slices) = (SockaddrStorage::from(ends.peer), [IoSlice::new(datagram)]);
    sendmsg(
        socket.as_raw_fd(),
        &slices,
        control.as_slice(),
        MsgFlags::MSG_DONTWAIT,
        Some(&peer),
    )?;
    Ok(())
}

impl Source {
    fn new(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self::Ipv4(in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: in_addr {
                    s_addr: address.to_bits().to_be(),
                },
                ipi_addr: in_addr { s_addr: 0 },
            }),
            IpAddr::V6(address) => Self::Ipv6(in6_pktinfo {
                ipi6_addr: in6_addr {
                    s6_addr: address.octets(),
                },
                ipi6_ifindex: 0,
            }),
        }
    }

    fn message(&self) -> ControlMessage<'_> {
        match self {
            Self::Ipv4(info) => ControlMessage::Ipv4PacketInfo(info),
            Self::Ipv6(info) => ControlMessage::Ipv6PacketInfo(info),
        }
    }
}
