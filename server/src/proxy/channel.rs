use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use radgate_radius::{Authenticator, MAX_PACKET_LENGTH, Packet, PacketCode};
use socket2::SockRef;
use tokio::net::UdpSocket;
use tokio::sync::oneshot;

use super::endpoint::Endpoint;
use crate::client::{self, Outgoing};
use crate::serve::{Discard, discard};
use crate::udp::RECEIVE_BUFFER_BYTES;

/// A socket that has had no reply for this long, and has no request open, is closed.
const IDLE_TIME: Duration = Duration::from_secs(30);

/// One source socket towards a home server, with its 256 identifiers. It is connected, so the
/// kernel drops whatever comes from another address or port.
pub(super) struct Channel {
    socket: UdpSocket,
    peer: SocketAddr,
    slots: Mutex<Slots>,
}

struct Slots {
    /// The longest unused comes first, so that a late reply seldom meets a new request.
    free: VecDeque<u8>,
    expected: [Option<Expected>; 256],
}

struct Expected {
    code: PacketCode,
    authenticator: Authenticator,
    waiter: oneshot::Sender<Vec<u8>>,
}

/// One identifier, until this is dropped.
pub(super) struct Claim {
    channel: Arc<Channel>,
    identifier: u8,
    answer: Option<oneshot::Receiver<Vec<u8>>>,
    outstanding: Arc<AtomicUsize>,
}

impl Channel {
    pub(super) fn open(peer: SocketAddr, endpoint: &Arc<Endpoint>) -> io::Result<Arc<Self>> {
        let socket = client::connect(peer, endpoint.settings.source_address)?;
        SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
        let channel = Arc::new(Self {
            socket,
            peer,
            slots: Mutex::new(Slots {
                free: (0..=u8::MAX).collect(),
                expected: [const { None }; 256],
            }),
        });
        tokio::spawn(channel.clone().read_replies(Arc::downgrade(endpoint)));
        Ok(channel)
    }

    pub(super) fn peer(&self) -> SocketAddr {
        self.peer
    }

    pub(super) fn is_idle(&self) -> bool {
        self.slots.lock().free.len() == 256
    }

    pub(super) fn claim(self: &Arc<Self>, outstanding: &Arc<AtomicUsize>) -> Option<Claim> {
        let identifier = self.slots.lock().free.pop_front()?;
        outstanding.fetch_add(1, Ordering::Relaxed);
        Some(Claim {
            channel: self.clone(),
            identifier,
            answer: None,
            outstanding: outstanding.clone(),
        })
    }

    async fn read_replies(self: Arc<Self>, owner: Weak<Endpoint>) {
        let mut buffer = vec![0; MAX_PACKET_LENGTH];
        loop {
            let first = tokio::time::timeout(IDLE_TIME, self.socket.recv(&mut buffer)).await;
            let Some(endpoint) = owner.upgrade() else {
                return;
            };
            let Ok(mut received) = first else {
                if endpoint.close_if_idle(&self) {
                    return;
                }
                continue;
            };
            // An error here is an ICMP message, which anyone can forge. Only silence counts.
            for remaining in (0..256).rev() {
                let Ok(length) = received else {
                    break;
                };
                self.deliver(&buffer[..length], &endpoint);
                if remaining > 0 {
                    received = self.socket.try_recv(&mut buffer);
                }
            }
        }
    }

    /// A reply is verified before its request is touched, so a forgery changes nothing.
    fn deliver(&self, datagram: &[u8], endpoint: &Endpoint) {
        let refuse = |reason, detail: &dyn std::fmt::Display| {
            discard(reason, self.peer, &endpoint.settings.name, detail)
        };
        let reply = match Packet::parse(datagram) {
            Ok(reply) => reply,
            Err(error) => return refuse(Discard::Malformed, &error),
        };
        let mut verdict = Err(Discard::UnexpectedReply);
        let expected =
            self.slots.lock().expected[usize::from(reply.identifier())].take_if(|expected| {
                verdict = endpoint.verify(&reply, expected.code, &expected.authenticator);
                verdict.is_ok()
            });
        if let Err(reason) = verdict {
            refuse(reason, &reply.code());
        }
        if let Some(expected) = expected {
            // The request may have passed its deadline just now.
            let _ = expected.waiter.send(reply.bytes().to_vec());
        }
    }
}

impl Claim {
    pub(super) fn identifier(&self) -> u8 {
        self.identifier
    }

    pub(super) fn expect_reply_to(&mut self, request: &Outgoing) {
        let (waiter, answer) = oneshot::channel();
        self.answer = Some(answer);
        self.channel.slots.lock().expected[usize::from(self.identifier)] = Some(Expected {
            code: request.code(),
            authenticator: request.authenticator(),
            waiter,
        });
    }

    pub(super) fn send(&self, packet: &Outgoing) -> io::Result<()> {
        let packet = packet.bytes();
        let socket = SockRef::from(&self.channel.socket);
        // The first error may only be the ICMP answer to an earlier packet.
        match socket.send(packet).or_else(|_| socket.send(packet)) {
            // These lose one packet, as the network might, and it is retransmitted.
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::WouldBlock | ErrorKind::ConnectionRefused
                ) =>
            {
                Ok(())
            }
            other => other.map(drop),
        }
    }

    pub(super) async fn reply_by(&mut self, deadline: Instant) -> Option<Vec<u8>> {
        let answer = tokio::time::timeout_at(deadline.into(), self.answer.as_mut()?)
            .await
            .ok()?;
        self.answer = None;
        answer.ok()
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut slots = self.channel.slots.lock();
        slots.expected[usize::from(self.identifier)] = None;
        slots.free.push_back(self.identifier);
        self.outstanding.fetch_sub(1, Ordering::Relaxed);
    }
}
