use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use radgate_radius::PairList;

use super::password::PasswordMethod;
use super::tunnelled::Tunnelled;
use crate::protocol::Method;

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// The value of a State attribute. Only its second part changes from round to round.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct State {
    conversation: [u8; 12],
    round: [u8; 4],
}

/// One device's EAP exchange, between two of its rounds.
pub(super) struct Conversation {
    pub(super) owner: Owner,
    /// The User-Name that it began with.
    pub(super) user_name: Vec<u8>,
    /// Of our last request.
    pub(super) identifier: u8,
    pub(super) state: State,
    pub(super) rounds: u32,
    pub(super) last_round: Option<LastRound>,
    /// The methods offered so far. The last is the current one.
    pub(super) offered: Vec<Method>,
    /// The device has answered the current method, and so can no longer refuse it.
    pub(super) is_committed: bool,
    pub(super) progress: Progress,
}

/// A proxy that misses our reply sends the round again in a new packet, which the cache of
/// duplicates does not know (RFC 5080 section 2.1.2).
pub(super) struct LastRound {
    pub(super) state: State,
    /// A digest of the device's response.
    pub(super) response: [u8; 16],
    /// The EAP request that we answered with. Without one, the method takes the response again.
    pub(super) challenge: Option<Vec<u8>>,
    pub(super) session_state: PairList,
}

pub(super) enum Progress {
    Password(PasswordMethod),
    Tunnel(Box<Tunnelled>),
}

/// Who can go on with a conversation, whoever else learns its State.
#[derive(Clone)]
pub(super) struct Owner {
    pub(super) instance: String,
    pub(super) client: String,
    /// The Calling-Station-Id, by which another proxy shows that it brings the same device.
    pub(super) station: Option<Vec<u8>>,
    pub(super) is_inner: bool,
}

pub(super) enum Found {
    /// It is the caller's until [`Conversations::put`] or [`Conversations::end`].
    Waiting(Box<Conversation>),
    /// The request is not the one that the conversation needs, and must not end it.
    OutOfTurn,
    Unknown,
}

/// The conversations that are under way, and those that have just succeeded. They outlive a reload.
#[derive(Default)]
pub(super) struct Conversations(Mutex<Table>);

#[derive(Default)]
struct Table {
    slots: HashMap<[u8; 12], Slot>,
    counts: Counts,
    last_sweep: Option<Instant>,
}

struct Slot {
    expiry: Instant,
    owner: Owner,
    has_succeeded: bool,
    /// Away while a request is working on it.
    conversation: Option<Box<Conversation>>,
}

#[derive(Default)]
struct Counts {
    inner: usize,
    outer: usize,
    outer_by_client: HashMap<String, usize>,
    succeeded: usize,
}

impl State {
    pub(super) fn random() -> Self {
        Self {
            conversation: rand::random(),
            round: rand::random(),
        }
    }

    pub(super) fn next(self) -> Self {
        let round = u32::from_be_bytes(self.round).wrapping_add(1).to_be_bytes();
        Self { round, ..self }
    }

    pub(super) fn parse(value: &[u8]) -> Option<Self> {
        let (conversation, round) = value.split_first_chunk()?;
        Some(Self {
            conversation: *conversation,
            round: round.try_into().ok()?,
        })
    }

    pub(super) fn to_bytes(self) -> Vec<u8> {
        [&self.conversation[..], &self.round].concat()
    }
}

impl Owner {
    fn is_continued_by(&self, other: &Self) -> bool {
        let is_same_station = self.station.is_some() && self.station == other.station;
        self.instance == other.instance
            && self.is_inner == other.is_inner
            && (self.client == other.client || is_same_station)
    }
}

impl Conversations {
    pub(super) fn take(&self, state: State, asker: &Owner, now: Instant) -> Found {
        let mut table = self.0.lock();
        let slot = table.slots.get_mut(&state.conversation);
        let Some(slot) = slot.filter(|slot| now < slot.expiry && slot.owner.is_continued_by(asker))
        else {
            return Found::Unknown;
        };
        // Or any client that has seen the last round could ask for the session's keys.
        if slot.has_succeeded && slot.owner.client != asker.client {
            return Found::OutOfTurn;
        }
        let is_expected = |conversation: &mut Box<Conversation>| {
            let last = conversation.last_round.as_ref();
            conversation.state == state || last.is_some_and(|last| last.state == state)
        };
        let conversation = slot.conversation.take_if(is_expected);
        conversation.map_or(Found::OutOfTurn, Found::Waiting)
    }

    pub(super) fn put(&self, conversation: Box<Conversation>, expiry: Instant) {
        let mut table = self.0.lock();
        let earlier = table.remove(conversation.state);
        // Repeating the last round does not keep a conversation for longer.
        match earlier.filter(|slot| slot.has_succeeded) {
            Some(slot) => table.insert(conversation, slot.expiry, true),
            None => table.insert(conversation, expiry, false),
        }
    }

    /// Keeps it for a repeat of its last round, unless `limit` are kept already.
    pub(super) fn put_succeeded(
        &self,
        conversation: Box<Conversation>,
        expiry: Instant,
        limit: usize,
    ) {
        let mut table = self.0.lock();
        let earlier = table.remove(conversation.state);
        let expiry = earlier.map_or(expiry, |slot| slot.expiry.min(expiry));
        if table.counts.succeeded < limit {
            table.insert(conversation, expiry, true);
        }
    }

    pub(super) fn end(&self, state: State) {
        self.0.lock().remove(state);
    }

    /// One client can take three quarters of `limit`, so that a flood through it leaves room for
    /// the others. Inner conversations belong to logins that are under way, and are counted apart.
    pub(super) fn has_room(&self, owner: &Owner, limit: usize, now: Instant) -> bool {
        let mut table = self.0.lock();
        table.sweep(now);
        let counts = &table.counts;
        if owner.is_inner {
            return counts.inner < limit;
        }
        let own = counts
            .outer_by_client
            .get(&owner.client)
            .copied()
            .unwrap_or(0);
        counts.outer < limit && own < limit - limit / 4
    }
}

impl Table {
    fn insert(&mut self, conversation: Box<Conversation>, expiry: Instant, has_succeeded: bool) {
        let id = conversation.state.conversation;
        let slot = Slot {
            expiry,
            owner: conversation.owner.clone(),
            has_succeeded,
            conversation: Some(conversation),
        };
        self.counts.add(&slot, 1);
        self.slots.insert(id, slot);
    }

    fn remove(&mut self, state: State) -> Option<Slot> {
        let slot = self.slots.remove(&state.conversation)?;
        self.counts.add(&slot, -1);
        Some(slot)
    }

    /// Forgets the conversations whose device has gone away.
    fn sweep(&mut self, now: Instant) {
        if self
            .last_sweep
            .is_some_and(|last| now < last + SWEEP_INTERVAL)
        {
            return;
        }
        self.last_sweep = Some(now);
        for (_, expired) in self.slots.extract_if(|_, slot| now >= slot.expiry) {
            self.counts.add(&expired, -1);
        }
        self.counts.outer_by_client.retain(|_, count| *count > 0);
    }
}

impl Counts {
    fn add(&mut self, slot: &Slot, change: isize) {
        let add_to = |count: &mut usize| *count = count.saturating_add_signed(change);
        if slot.has_succeeded {
            add_to(&mut self.succeeded);
        } else if slot.owner.is_inner {
            add_to(&mut self.inner);
        } else {
            add_to(&mut self.outer);
            let client = slot.owner.client.clone();
            add_to(self.outer_by_client.entry(client).or_default());
        }
    }
}
