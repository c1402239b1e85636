use std::cell::RefCell;
use std::collections::VecDeque;
use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use radgate_pipeline::batch::{Flush, flush_soon};
use radgate_radius::{Authenticator, DigestBatch, Packet, PacketCode, SharedSecret, Unchecked};
use smallvec::SmallVec;
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::sync::oneshot;

use super::endpoint::Endpoint;
use crate::net::client::{self, Outgoing};
use crate::net::udp::{self, BATCH_SIZE, BUFFER_BYTES, Datagram, Ends, Receiver};
use crate::telemetry::{Discard, discard};

/// A socket that has had no reply for this long, and has no request open, is closed.
const IDLE_TIME: Duration = Duration::from_secs(30);

/// One source socket towards a home server, with its 256 identifiers. It is connected, so the
/// kernel drops whatever comes from another address or port.
pub(super) struct Channel {
    socket: UdpSocket,
    peer: SocketAddr,
    secret: SharedSecret,
    slots: Mutex<Slots>,
}

struct Slots {
    /// The longest unused comes first, so that a late reply seldom meets a new request.
    free: VecDeque<u8>,
    expected: [Option<Expected>; 256],
    unsent: Vec<Unsent>,
}

struct Expected {
    code: PacketCode,
    authenticator: Authenticator,
    waiter: oneshot::Sender<io::Result<Vec<u8>>>,
}

struct Unsent {
    request: Outgoing,
    peer: SocketAddr,
}

/// One identifier, until this is dropped.
pub(super) struct Claim {
    channel: Arc<Channel>,
    identifier: u8,
    answer: Option<oneshot::Receiver<io::Result<Vec<u8>>>>,
    outstanding: Arc<AtomicUsize>,
}

thread_local! {
    static IPV4_RECEIVER: RefCell<Receiver> = RefCell::new(Receiver::new(Ipv4Addr::LOCALHOST.into()));
    static IPV6_RECEIVER: RefCell<Receiver> = RefCell::new(Receiver::new(Ipv6Addr::LOCALHOST.into()));
    static DIGESTS: RefCell<DigestBatch> = RefCell::default();
}

impl Channel {
    pub(super) fn open(peer: SocketAddr, endpoint: &Arc<Endpoint>) -> io::Result<Arc<Self>> {
        let socket = client::connect(peer, endpoint.settings.source_address)?;
        SockRef::from(&socket).set_recv_buffer_size(BUFFER_BYTES)?;
        SockRef::from(&socket).set_send_buffer_size(BUFFER_BYTES)?;
        let channel = Arc::new(Self {
            socket,
            peer,
            secret: endpoint.settings.secret.clone(),
            slots: Mutex::new(Slots {
                free: (0..=u8::MAX).collect(),
                expected: [const { None }; 256],
                unsent: Vec::new(),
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
        let receiver = if self.peer.is_ipv4() {
            &IPV4_RECEIVER
        } else {
            &IPV6_RECEIVER
        };
        loop {
            let is_idle = tokio::time::timeout(IDLE_TIME, self.socket.readable())
                .await
                .is_err();
            let Some(endpoint) = owner.upgrade() else {
                return;
            };
            if is_idle && endpoint.close_if_idle(&self) {
                return;
            }
            receiver.with_borrow_mut(|receiver| {
                // An error here is an ICMP message, which anyone can forge. Only silence counts.
                if self
                    .socket
                    .try_io(Interest::READABLE, || receiver.receive(&self.socket))
                    .is_ok()
                {
                    self.deliver(receiver, &endpoint);
                }
            });
            tokio::task::consume_budget().await;
        }
    }

    /// A reply is verified before its request is touched, so a forgery changes nothing.
    fn deliver(&self, receiver: &Receiver, endpoint: &Endpoint) {
        let refuse = |reason, detail: &dyn Display| {
            discard(reason, self.peer, &endpoint.settings.name, detail);
        };
        let mut slots = self.slots.lock();
        let mut replies = SmallVec::<[_; BATCH_SIZE]>::new();
        for (datagram, _) in receiver.datagrams() {
            match Packet::parse(datagram) {
                Ok(reply) => match &slots.expected[usize::from(reply.identifier())] {
                    Some(expected) => replies.push((reply, expected.code, expected.authenticator)),
                    None => refuse(Discard::UnexpectedReply, &reply.code()),
                },
                Err(error) => refuse(Discard::Malformed, &error),
            }
        }
        let unchecked = replies.iter().map(|(packet, _, vector)| Unchecked {
            packet: *packet,
            secret: &self.secret,
            vector,
        });
        DIGESTS.with_borrow_mut(|batch| {
            for ((reply, request, _), digests) in replies.iter().zip(batch.check(unchecked)) {
                match endpoint.verify(reply, *request, *digests) {
                    Ok(()) => slots.settle(reply.identifier(), Ok(reply.bytes().to_vec())),
                    Err(reason) => refuse(reason, &reply.code()),
                }
            }
        });
    }
}

impl Slots {
    fn settle(&mut self, identifier: u8, outcome: io::Result<Vec<u8>>) {
        if let Some(expected) = self.expected[usize::from(identifier)].take() {
            // The request may have passed its deadline just now.
            let _ = expected.waiter.send(outcome);
        }
    }
}

impl Flush for Channel {
    fn flush(&self) {
        let mut unsent = std::mem::take(&mut self.slots.lock().unsent);
        let mut unsigned = SmallVec::<[_; BATCH_SIZE]>::new();
        for Unsent { request, .. } in &mut unsent {
            unsigned.extend(
                request
                    .take_for_signing()
                    .map(|bytes| (bytes, &self.secret)),
            );
        }
        DIGESTS.with_borrow_mut(|batch| batch.sign(&mut unsigned));
        drop(unsigned);
        udp::send(&self.socket, &unsent, |unsent, error| {
            // These lose one packet, as the network might, and it is retransmitted.
            if !matches!(
                error.kind(),
                ErrorKind::WouldBlock | ErrorKind::ConnectionRefused
            ) {
                self.slots
                    .lock()
                    .settle(unsent.request.identifier(), Err(error));
            }
        });
    }
}

impl Datagram for Unsent {
    const IS_FOR_CONNECTED_SOCKET: bool = true;

    fn bytes(&self) -> &[u8] {
        self.request.bytes()
    }

    fn ends(&self) -> Ends {
        Ends {
            peer: self.peer,
            local: None,
        }
    }
}

impl Claim {
    pub(super) fn identifier(&self) -> u8 {
        self.identifier
    }

    /// Sends the request, or sends it again, together with the others of this thread's batch.
    pub(super) fn send(&mut self, request: &Outgoing) {
        let unsent = Unsent {
            request: request.clone(),
            peer: self.channel.peer,
        };
        let mut slots = self.channel.slots.lock();
        if self.answer.is_none() {
            let (waiter, answer) = oneshot::channel();
            self.answer = Some(answer);
            slots.expected[usize::from(self.identifier)] = Some(Expected {
                code: request.code(),
                authenticator: request.authenticator(),
                waiter,
            });
        }
        slots.unsent.push(unsent);
        let is_first = slots.unsent.len() == 1;
        drop(slots);
        if is_first {
            flush_soon(self.channel.clone());
        }
    }

    /// `None` if no reply has come by then. An error says that the request could not be sent.
    pub(super) async fn reply_by(&mut self, deadline: Instant) -> Option<io::Result<Vec<u8>>> {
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
