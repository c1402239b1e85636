use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::password::PasswordMethod;
use super::tunnelled::Tunnelled;
use crate::protocol::Method;

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub(super) type State = [u8; 16];

/// One device's EAP exchange, between two of its rounds.
pub(super) struct Conversation {
    pub(super) owner: Owner,
    /// The User-Name that it began with.
    pub(super) user_name: Vec<u8>,
    /// Of our last request.
    pub(super) identifier: u8,
    pub(super) rounds: u32,
    /// The methods offered so far. The last is the current one.
    pub(super) offered: Vec<Method>,
    /// The device has answered the current method, and so can no longer refuse it.
    pub(super) is_committed: bool,
    pub(super) progress: Progress,
}

pub(super) enum Progress {
    Password(PasswordMethod),
    Tunnel(Box<Tunnelled>),
}

/// Only this can go on with a conversation, whoever else learns its State.
#[derive(PartialEq)]
pub(super) struct Owner {
    pub(super) instance: String,
    pub(super) client: String,
    pub(super) is_inner: bool,
}

/// The conversations that are waiting for their device. They outlive a reload.
#[derive(Default)]
pub(super) struct Conversations(Mutex<Table>);

#[derive(Default)]
struct Table {
    waiting: HashMap<State, (Instant, Conversation)>,
    counts: Counts,
    last_sweep: Option<Instant>,
}

#[derive(Default)]
struct Counts {
    inner: usize,
    outer: usize,
    outer_by_client: HashMap<String, usize>,
}

impl Conversations {
    /// A State works once: the next round gets a new one.
    pub(super) fn take(&self, state: &[u8], owner: &Owner, now: Instant) -> Option<Conversation> {
        let (state, mut table) = (State::try_from(state).ok()?, self.0.lock());
        let (expiry, found) = table.waiting.get(&state)?;
        if now >= *expiry || found.owner != *owner {
            return None;
        }
        table.counts.add(owner, -1);
        table
            .waiting
            .remove(&state)
            .map(|(_, conversation)| conversation)
    }

    pub(super) fn put(&self, state: State, conversation: Conversation, expiry: Instant) {
        let mut table = self.0.lock();
        table.counts.add(&conversation.owner, 1);
        table.waiting.insert(state, (expiry, conversation));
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
    /// Forgets the conversations whose device has gone away.
    fn sweep(&mut self, now: Instant) {
        if self
            .last_sweep
            .is_some_and(|last| now < last + SWEEP_INTERVAL)
        {
            return;
        }
        self.last_sweep = Some(now);
        for (_, (_, expired)) in self.waiting.extract_if(|_, (expiry, _)| now >= *expiry) {
            self.counts.add(&expired.owner, -1);
        }
        self.counts.outer_by_client.retain(|_, count| *count > 0);
    }
}

impl Counts {
    fn add(&mut self, owner: &Owner, change: isize) {
        if owner.is_inner {
            self.inner = self.inner.saturating_add_signed(change);
            return;
        }
        self.outer = self.outer.saturating_add_signed(change);
        let own = self
            .outer_by_client
            .entry(owner.client.clone())
            .or_default();
        *own = own.saturating_add_signed(change);
    }
}
