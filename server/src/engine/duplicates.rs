//! RFC 5080 section 2.2.2: a retransmission never runs twice.

use std::hash::{BuildHasher, Hash, Hasher};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use foldhash::fast::RandomState;
use parking_lot::Mutex;
use radgate_radius::{Authenticator, Packet, PacketCode, REPLAY_WINDOW_SECONDS};

use crate::net::udp::Ends;
use radgate_pipeline::RecentMap;

/// Replies are kept for one to two of these.
const PERIOD: Duration = Duration::from_secs(10);
/// RFC 5176 section 6.3: a CoA is remembered for as long as its Event-Timestamp could pass.
const CHANGE_PERIOD: Duration = Duration::from_secs(2 * REPLAY_WINDOW_SECONDS);
/// A longer reply counts as several entries, so that memory is bounded too.
const BYTES_PER_ENTRY: usize = 256;
/// So that threads seldom wait for each other.
const SHARDS: usize = 16;
/// Twice this many entries at most; with short replies, some 100 MB.
const CAPACITY: usize = 262_144;

/// The recent requests of one socket: one entry for each source, code and identifier.
pub(super) struct Duplicates {
    shards: [Mutex<RecentMap<Slot, Entry>>; SHARDS],
    changes: Mutex<RecentMap<Slot, Entry>>,
    hasher: RandomState,
}

/// Tells one request from every other.
#[derive(Clone, Copy)]
pub(super) struct Exchange {
    slot: Slot,
    authenticator: Authenticator,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Slot {
    ends: Ends,
    code: PacketCode,
    identifier: u8,
}

#[derive(Default)]
struct Entry {
    authenticator: Authenticator,
    state: State,
    reply: Vec<u8>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Free,
    Working,
    /// Until this time, however often the request is repeated.
    Finished(Instant),
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Seen {
    /// The request is now noted as being worked on.
    Never,
    StillWorking,
    /// The earlier reply has been copied out. It is empty if there was none.
    Finished,
}

impl Exchange {
    pub(super) fn new(packet: &Packet, ends: Ends) -> Self {
        let (code, identifier) = (packet.code(), packet.identifier());
        Self {
            slot: Slot {
                ends,
                code,
                identifier,
            },
            authenticator: *packet.authenticator(),
        }
    }

    fn period(&self) -> Duration {
        if self.code().changes_authorization() {
            CHANGE_PERIOD
        } else {
            PERIOD
        }
    }

    pub(super) fn ends(&self) -> Ends {
        self.slot.ends
    }

    pub(super) fn code(&self) -> PacketCode {
        self.slot.code
    }
}

/// In few words, because the derived hash of two addresses costs more than the look-up.
impl Hash for Slot {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let small = [self.code.0, self.identifier];
        let rest = u32::from(self.ends.peer.port()) << 16 | u32::from(u16::from_le_bytes(small));
        match self.ends.peer.ip() {
            IpAddr::V4(address) => {
                state.write_u64(u64::from(address.to_bits()) << 32 | u64::from(rest));
            }
            IpAddr::V6(address) => (address.to_bits(), rest).hash(state),
        }
    }
}

impl Default for Duplicates {
    fn default() -> Self {
        let is_working = |entry: &Entry| entry.state == State::Working;
        let shard = |period| Mutex::new(RecentMap::new(period, CAPACITY / SHARDS, is_working));
        Self {
            shards: std::array::from_fn(|_| shard(PERIOD)),
            changes: shard(CHANGE_PERIOD),
            hasher: RandomState::default(),
        }
    }
}

impl Duplicates {
    pub(super) fn begin(
        &self,
        exchange: &Exchange,
        now: Instant,
        earlier_reply: &mut Vec<u8>,
    ) -> Seen {
        let mut shard = self.shard(exchange).lock();
        let entry = shard.get_or_insert_with(exchange.slot, now, Entry::default);
        match entry.state {
            State::Working if entry.authenticator == exchange.authenticator => Seen::StillWorking,
            State::Finished(until)
                if entry.authenticator == exchange.authenticator && now < until =>
            {
                earlier_reply.clone_from(&entry.reply);
                Seen::Finished
            }
            _ => {
                entry.authenticator = exchange.authenticator;
                entry.state = State::Working;
                Seen::Never
            }
        }
    }

    /// Files the reply. Returns false if a newer request has taken the identifier, in which case
    /// the client no longer wants it.
    ///
    /// With no reply, a login stays unanswered, since running it again could use up a one-time
    /// code. Anything else is forgotten, so that the client's next try can succeed.
    pub(super) fn finish(&self, exchange: &Exchange, reply: Option<&[u8]>, now: Instant) -> bool {
        let mut shard = self.shard(exchange).lock();
        let entry = shard.get_or_insert_with(exchange.slot, now, Entry::default);
        if entry.authenticator != exchange.authenticator {
            return false;
        }
        let is_final = reply.is_some() || exchange.code() == PacketCode::ACCESS_REQUEST;
        entry.state = if is_final {
            State::Finished(now + 2 * exchange.period())
        } else {
            State::Free
        };
        let room_before = entry.reply.capacity();
        entry.reply.clear();
        entry.reply.extend_from_slice(reply.unwrap_or_default());
        let weight = (entry.reply.capacity() - room_before) / BYTES_PER_ENTRY;
        shard.charge(weight);
        true
    }

    /// For a request that was turned away before it used anything up, and so may be tried again.
    pub(super) fn forget(&self, exchange: &Exchange) {
        if let Some(entry) = self.shard(exchange).lock().get_mut(&exchange.slot)
            && entry.authenticator == exchange.authenticator
        {
            entry.state = State::Free;
        }
    }

    /// Frees the replies of a socket that has gone quiet.
    pub(super) fn expire(&self, now: Instant) {
        for shard in self.shards.iter().chain([&self.changes]) {
            shard.lock().expire(now);
        }
    }

    fn shard(&self, exchange: &Exchange) -> &Mutex<RecentMap<Slot, Entry>> {
        if exchange.code().changes_authorization() {
            return &self.changes;
        }
        let Slot {
            ends, identifier, ..
        } = exchange.slot;
        &self.shards[self.hasher.hash_one((ends.peer.port(), identifier)) as usize % SHARDS]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn exchange(code: PacketCode, authenticator: u8) -> Exchange {
        let mut bytes = [authenticator; 20];
        bytes[..4].copy_from_slice(&[code.0, 7, 0, 20]);
        let (peer, local) = ("192.0.2.1:1024".parse().unwrap(), None);
        Exchange::new(&Packet::parse(&bytes).unwrap(), Ends { peer, local })
    }

    #[test]
    fn copies_are_dropped_then_answered_then_forgotten() {
        let (cache, start, mut reply) = (Duplicates::default(), Instant::now(), Vec::new());
        let login = exchange(PacketCode::ACCESS_REQUEST, 1);
        assert_eq!(cache.begin(&login, start, &mut reply), Seen::Never);
        let much_later = start + 10 * PERIOD;
        assert_eq!(
            cache.begin(&login, much_later, &mut reply),
            Seen::StillWorking
        );
        assert!(cache.finish(&login, Some(b"accept"), much_later));
        assert_eq!(
            cache.begin(&login, much_later + PERIOD, &mut reply),
            Seen::Finished
        );
        assert_eq!(reply, b"accept");
        assert_eq!(
            cache.begin(&login, much_later + 3 * PERIOD, &mut reply),
            Seen::Never
        );
    }

    #[test]
    fn a_new_authenticator_is_a_new_request() {
        let (cache, now) = (Duplicates::default(), Instant::now());
        let [first, second] = [1, 2].map(|octet| exchange(PacketCode::ACCESS_REQUEST, octet));
        cache.begin(&first, now, &mut Vec::new());
        assert_eq!(cache.begin(&second, now, &mut Vec::new()), Seen::Never);
        assert!(!cache.finish(&first, Some(b"stale"), now));
        assert!(cache.finish(&second, Some(b"fresh"), now));
    }

    #[test]
    fn only_accounting_runs_again_after_silence() {
        for (code, expected) in [
            (PacketCode::ACCESS_REQUEST, Seen::Finished),
            (PacketCode::ACCOUNTING_REQUEST, Seen::Never),
        ] {
            let (cache, now, request) = (Duplicates::default(), Instant::now(), exchange(code, 1));
            cache.begin(&request, now, &mut Vec::new());
            cache.finish(&request, None, now);
            assert_eq!(cache.begin(&request, now, &mut Vec::new()), expected);
        }
    }
}
