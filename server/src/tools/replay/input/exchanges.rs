//! Tells the requests to our server from the rest of a capture, and finds the answers to them.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::net::{IpAddr, SocketAddr};

use foldhash::quality::RandomState;
use foldhash::{HashMap, HashSet};
use radgate_radius::codec::{Encoding, decode};
use radgate_radius::{AttributeId, Authenticator, Packet, PacketCode, PairList, known};

use crate::engine::dry_run::HomeAnswer;
use crate::net::address::HostAndPort;
use crate::tools::replay::arrival::proves_secret;
use crate::tools::replay::comparison::Comparison;
use crate::tools::replay::recorded::{Captured, Recorded, Skip, packet_kind};

/// RFC 5080 section 2.2.1: a client gives up after 30 seconds.
const RETRANSMISSION_SECONDS: u64 = 30;
const REMEMBERED_REQUESTS: usize = 200_000;
/// How many requests are held back for a home server's answer to appear.
const HELD_REQUESTS: usize = 16_384;
/// How far back the request is sought that our proxy has just sent on.
const SEARCHED_REQUESTS: usize = 256;
/// How many requests with the same sockets and identifier a reply is tried against.
const MAX_CANDIDATES: usize = 16;
const MAX_OWN_ADDRESSES: usize = 1024;
/// A request is taken to have got no reply only if the capture goes on for longer than this.
const REPLY_SECONDS: i64 = 5;

pub(super) struct Exchanges<'a> {
    comparison: &'a Comparison,
    deliver: &'a mut dyn FnMut(Recorded),
    /// Every port of every old home server, with its address unless it is given by name.
    homes: Vec<(Option<IpAddr>, u16)>,
    /// Where clients have sent requests to.
    own_addresses: HashSet<IpAddr>,
    /// When each request was seen, by a hash of what identifies it. The younger generation is first.
    seen: [HashMap<u64, i64>; 2],
    hasher: RandomState,
    held: VecDeque<Held>,
    /// How many requests have left `held`.
    released: usize,
    /// The copies of held requests that went to home servers.
    forwarded: Candidates,
    /// The held requests, if their replies are wanted. One that has its reply stays, so that a
    /// repeat of the reply is not taken for that of a later request.
    received: Candidates,
    /// A capture of one direction says nothing about silence.
    has_replies: bool,
    latest_second: i64,
    replies_not_captured: u64,
}

/// The socket that asks, the one that answers, and the identifier.
type Hop = (SocketAddr, SocketAddr, u8);

struct Held {
    request: Captured,
    hop: Option<Hop>,
    from_client: Hop,
    /// Whether the authenticator of its reply shows that the two belong together.
    reply_fits: bool,
}

/// The requests that a reply on each hop may be for, as a sender may use an identifier again before
/// it has its reply. Each is the number of a held request, and the authenticator on that hop.
#[derive(Default)]
struct Candidates(HashMap<Hop, Vec<(usize, Authenticator)>>);

impl Candidates {
    fn add(&mut self, hop: Hop, number: usize, vector: Authenticator) {
        let candidates = self.0.entry(hop).or_default();
        candidates.truncate(MAX_CANDIDATES - 1);
        candidates.insert(0, (number, vector));
    }

    fn remove(&mut self, hop: Hop, number: usize) {
        if let Some(candidates) = self.0.get_mut(&hop) {
            candidates.retain(|(other, _)| *other != number);
            if candidates.is_empty() {
                self.0.remove(&hop);
            }
        }
    }

    /// The latest comes first.
    fn for_reply(&self, datagram: &Captured, reply: &Packet) -> &[(usize, Authenticator)] {
        let hop = (datagram.destination, datagram.source, reply.identifier());
        self.0.get(&hop).map_or(&[], Vec::as_slice)
    }
}

impl<'a> Exchanges<'a> {
    pub(super) fn new(comparison: &'a Comparison, deliver: &'a mut dyn FnMut(Recorded)) -> Self {
        let homes = comparison
            .old
            .homes
            .servers()
            .flat_map(|home| [&home.auth_address, &home.acct_address, &home.coa_address])
            .map(|HostAndPort { host, port }| (host.parse().ok(), *port));
        Self {
            comparison,
            deliver,
            homes: homes.collect(),
            own_addresses: HashSet::default(),
            seen: Default::default(),
            hasher: RandomState::default(),
            held: VecDeque::new(),
            released: 0,
            forwarded: Candidates::default(),
            received: Candidates::default(),
            has_replies: false,
            latest_second: 0,
            replies_not_captured: 0,
        }
    }

    pub(super) fn take(&mut self, datagram: Captured) -> Result<(), Skip> {
        self.latest_second = datagram.time.as_second();
        let packet = Packet::parse(&datagram.bytes).map_err(|_| Skip::NotRadius)?;
        if let Err(reason) = packet_kind(packet.code()) {
            if reason == Skip::Reply {
                self.note_answer(&datagram, &packet);
                self.note_reply(&datagram, &packet);
            }
            return Err(reason);
        }
        if self.is_retransmission(&datagram, &packet) {
            return Err(Skip::Retransmission);
        }
        if self.goes_to_home(&datagram, &packet) {
            self.note_forwarding(&datagram, &packet);
            return Err(Skip::SentToHome);
        }
        if self.homes.is_empty() && self.comparison.has_old {
            (self.deliver)(Recorded::Captured(datagram));
            return Ok(());
        }
        let is_from_client = self
            .comparison
            .old
            .clients
            .find(datagram.source.ip())
            .is_some();
        if is_from_client && self.own_addresses.len() < MAX_OWN_ADDRESSES {
            self.own_addresses.insert(datagram.destination.ip());
        }
        let from_client = (datagram.source, datagram.destination, packet.identifier());
        if !self.comparison.has_old {
            let number = self.released + self.held.len();
            self.received
                .add(from_client, number, *packet.authenticator());
        }
        self.held.push_back(Held {
            request: datagram,
            hop: None,
            from_client,
            reply_fits: false,
        });
        self.release_all_but(HELD_REQUESTS);
        Ok(())
    }

    /// Says how many requests were left out because their replies may not have been captured.
    pub(super) fn finish(mut self) -> u64 {
        self.release_all_but(0);
        self.replies_not_captured
    }

    fn release_all_but(&mut self, count: usize) {
        while self.held.len() > count
            && let Some(Held {
                request,
                hop,
                from_client,
                ..
            }) = self.held.pop_front()
        {
            if let Some(hop) = hop {
                self.forwarded.remove(hop, self.released);
            }
            self.received.remove(from_client, self.released);
            self.released += 1;
            let was_silence =
                self.has_replies && self.latest_second - request.time.as_second() > REPLY_SECONDS;
            if self.comparison.has_old || request.reply.is_some() || was_silence {
                (self.deliver)(Recorded::Captured(request));
            } else {
                self.replies_not_captured += 1;
            }
        }
    }

    fn is_retransmission(&mut self, datagram: &Captured, packet: &Packet) -> bool {
        let identity = (
            datagram.source,
            datagram.destination,
            packet.identifier(),
            packet.authenticator(),
        );
        let (key, now) = (self.hasher.hash_one(identity), datagram.time.as_second());
        let [young, old] = &mut self.seen;
        if young.len() >= REMEMBERED_REQUESTS {
            std::mem::swap(young, old);
            young.clear();
        }
        let earlier = young.insert(key, now).or_else(|| old.get(&key).copied());
        earlier.is_some_and(|earlier| earlier.abs_diff(now) <= RETRANSMISSION_SECONDS)
    }

    /// Names are not looked up, so for those it goes by the port and by who sent the packet.
    fn goes_to_home(&self, datagram: &Captured, packet: &Packet) -> bool {
        let to = datagram.destination;
        // FreeRADIUS's stock configuration has the server itself as a home server.
        let takes_it = |bound: SocketAddr| {
            bound == to
                || (bound.ip().is_unspecified()
                    && bound.port() == to.port()
                    && to.ip().is_loopback())
        };
        let mut listeners = self.comparison.old.listeners.iter();
        if !packet.has_proxy_state() && listeners.any(|listen| takes_it(listen.binding.address)) {
            return false;
        }
        let leaves_us = || {
            let mut listeners = self.comparison.old.listeners.iter();
            let comes_back = self.own_addresses.contains(&to.ip())
                && listeners.any(|listen| listen.binding.address.port() == to.port());
            packet.has_proxy_state()
                && self.own_addresses.contains(&datagram.source.ip())
                && !comes_back
        };
        self.homes.iter().any(|&(address, port)| {
            port == to.port() && address.map_or_else(leaves_us, |address| address == to.ip())
        })
    }

    fn note_forwarding(&mut self, datagram: &Captured, sent: &Packet) {
        if sent.code() != PacketCode::ACCESS_REQUEST {
            return;
        }
        let recent = self.held.iter_mut().enumerate().rev();
        let original = recent.take(SEARCHED_REQUESTS).find(|(_, held)| {
            held.hop.is_none()
                && Packet::parse(&held.request.bytes).is_ok_and(|received| is_copy(sent, &received))
        });
        if let Some((index, held)) = original {
            let hop = (datagram.source, datagram.destination, sent.identifier());
            held.hop = Some(hop);
            self.forwarded
                .add(hop, self.released + index, *sent.authenticator());
        }
    }

    fn note_reply(&mut self, datagram: &Captured, reply: &Packet) {
        let Some((index, fits)) = self.request_for(datagram, reply) else {
            return;
        };
        let held = &mut self.held[index];
        if !held.reply_fits {
            held.request.reply = Some(datagram.bytes.clone());
            held.reply_fits = fits;
            self.has_replies = true;
        }
    }

    /// The place in `held` of the request that `reply` answers, and whether its authenticator fits.
    fn request_for(&self, datagram: &Captured, reply: &Packet) -> Option<(usize, bool)> {
        let candidates = self.received.for_reply(datagram, reply);
        let mut candidates = candidates.iter().filter_map(|(number, vector)| {
            let index = number - self.released;
            let request = Packet::parse(&self.held.get(index)?.request.bytes).ok()?;
            let is_of_its_kind = reply.code().answers(request.code());
            is_of_its_kind.then_some((index, request, vector))
        });
        let (address, port) = (datagram.destination.ip(), datagram.source.port());
        let client = self
            .comparison
            .new
            .client_at(address.to_canonical(), Some(port));
        let fitting = candidates.clone().find(|(.., vector)| {
            client.is_some_and(|client| reply.authenticator_matches(&client.secret, vector))
        });
        if let Some((index, ..)) = fitting {
            return Some((index, true));
        }
        // That the client is gone or has another secret is a difference, so the reply must count.
        // But if a request shows that the secret is right, the reply is to some other request.
        let (index, ..) = candidates.find(|(index, request, _)| {
            self.held[*index].request.reply.is_none()
                && client.and_then(|client| proves_secret(request, client)) != Some(true)
        })?;
        Some((index, false))
    }

    fn note_answer(&mut self, datagram: &Captured, answer: &Packet) {
        let old = &self.comparison.old;
        let mut candidates = self.forwarded.for_reply(datagram, answer).iter();
        let fitting = candidates.find_map(|(number, vector)| {
            let secret = old
                .homes
                .servers()
                .filter(|home| home.auth_address.port == datagram.source.port())
                .map(|home| &home.secret)
                .find(|secret| answer.authenticator_matches(secret, vector))?;
            Some((number, vector, secret))
        });
        if let Some((number, vector, secret)) = fitting
            && let Some(held) = self.held.get_mut(number - self.released)
        {
            let (dictionary, mut attributes) = (&old.pipeline.dictionary, PairList::new());
            decode(
                answer,
                Encoding {
                    dictionary,
                    secret,
                    vector,
                },
                &mut attributes,
            );
            held.request.home = Some(HomeAnswer {
                code: Some(answer.code()),
                is_silent: false,
                attributes,
            });
        }
    }
}

/// Nothing on the wire links the two, so it goes by the user, less any realm, and the device.
fn is_copy(sent: &Packet, received: &Packet) -> bool {
    let values = |id| (value(sent, id), value(received, id));
    let same_user = match values(known::USER_NAME) {
        (Some(sent), Some(received)) => {
            sent == received
                || matches!(received.strip_prefix(sent), Some([b'@' | b'%', ..]))
                || matches!(received.strip_suffix(sent), Some([.., b'/' | b'\\']))
        }
        _ => false,
    };
    let same_device = match values(known::CALLING_STATION_ID) {
        (Some(sent), Some(received)) => sent == received,
        _ => true,
    };
    sent.code() == received.code() && same_user && same_device
}

fn value<'a>(packet: &Packet<'a>, id: AttributeId) -> Option<&'a [u8]> {
    let mut attributes = packet.attributes();
    attributes.find_map(|(kind, value)| (u32::from(kind) == id.number()).then_some(value))
}
