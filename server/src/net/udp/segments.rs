//! Datagrams of one length for one peer can cross the kernel's stack as one, to be cut apart at
//! the end (`UDP_SEGMENT` in udp(7)). On the wire they are ordinary datagrams.

use std::io::{self, IoSlice};
use std::net::{IpAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, getsockopt, sendmsg, sockopt};
use smallvec::SmallVec;

use super::send::{Datagram, ipv4_source, ipv6_source, send};

/// For fewer, a system call of their own costs more than it saves.
const MIN_SEGMENTS: usize = 4;
/// The kernel's limit.
const MAX_SEGMENTS: usize = 64;

pub(crate) struct Segmenter {
    is_usable: AtomicBool,
}

impl Segmenter {
    /// A kernel that lacks the option would ignore it in a message, and send one long datagram.
    pub(crate) fn new(socket: &UdpSocket) -> Self {
        let is_usable = getsockopt(socket, sockopt::UdpGsoSegment).is_ok().into();
        Self { is_usable }
    }

    /// Like [`send`], but joins the runs of datagrams for which `may_join` holds.
    pub(crate) fn send<D: Datagram>(
        &self,
        socket: &UdpSocket,
        datagrams: &[D],
        may_join: impl Fn(&D) -> bool,
        mut failed: impl FnMut(&D, io::Error),
    ) {
        let are_alike = |one: &D, next: &D| {
            may_join(one)
                && may_join(next)
                && one.bytes().len() == next.bytes().len()
                && one.ends() == next.ends()
        };
        let runs = datagrams.chunk_by(are_alike);
        let (mut sent, mut seen) = (0, 0);
        for run in runs.flat_map(|run| run.chunks(MAX_SEGMENTS)) {
            if run.len() >= MIN_SEGMENTS && self.send_joined(socket, run) {
                send(socket, &datagrams[sent..seen], &mut failed);
                sent = seen + run.len();
            }
            seen += run.len();
        }
        send(socket, &datagrams[sent..], failed);
    }

    fn send_joined(&self, socket: &UdpSocket, run: &[impl Datagram]) -> bool {
        if !self.is_usable.load(Ordering::Relaxed) {
            return false;
        }
        let (ends, length) = (run[0].ends(), run[0].bytes().len() as u16);
        let (ipv4, ipv6);
        let mut controls = SmallVec::<[_; 2]>::new();
        controls.push(ControlMessage::UdpGsoSegments(&length));
        match ends.local {
            Some(IpAddr::V4(address)) => {
                ipv4 = ipv4_source(address);
                controls.push(ControlMessage::Ipv4PacketInfo(&ipv4));
            }
            Some(IpAddr::V6(address)) => {
                ipv6 = ipv6_source(address);
                controls.push(ControlMessage::Ipv6PacketInfo(&ipv6));
            }
            None => {}
        }
        let slices: SmallVec<[_; MAX_SEGMENTS]> =
            run.iter().map(|one| IoSlice::new(one.bytes())).collect();
        let peer = SockaddrStorage::from(ends.peer);
        let flags = MsgFlags::MSG_DONTWAIT;
        let result = sendmsg(socket.as_raw_fd(), &slices, &controls, flags, Some(&peer));
        // That is how a network card or a tunnel says that it cannot do this.
        if result == Err(Errno::EIO) {
            self.is_usable.store(false, Ordering::Relaxed);
        }
        result.is_ok()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::net::udp::Ends;

    struct Plain(Vec<u8>, Ends);

    impl Datagram for Plain {
        fn bytes(&self) -> &[u8] {
            &self.0
        }

        fn ends(&self) -> Ends {
            self.1
        }
    }

    #[test]
    fn each_datagram_arrives_once_and_by_itself() {
        let sender = UdpSocket::bind("0.0.0.0:0").unwrap();
        let receiver = UdpSocket::bind("127.0.0.1:0").unwrap();
        let patience = Some(Duration::from_secs(30));
        receiver.set_read_timeout(patience).unwrap();
        let ends = Ends {
            peer: receiver.local_addr().unwrap(),
            local: Some([127, 0, 0, 7].into()),
        };
        let length_of = |number| if number % 70 < 2 { 30 } else { 20 };
        let datagrams: Vec<_> = (0..80_u8)
            .map(|number| Plain(vec![number; length_of(number)], ends))
            .collect();
        let failed = |_: &Plain, error| panic!("{error}");
        Segmenter::new(&sender).send(&sender, &datagrams, |_| true, failed);

        let mut received = Vec::new();
        for _ in &datagrams {
            let mut buffer = [0; 2000];
            let (length, from) = receiver.recv_from(&mut buffer).unwrap();
            assert_eq!(Some(from.ip()), ends.local);
            received.push(buffer[..length].to_vec());
        }
        received.sort();
        assert!(received.iter().eq(datagrams.iter().map(|sent| &sent.0)));
    }
}
