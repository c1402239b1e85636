//! The open sessions, in shards so small that nobody holds one for long. `dashmap` is not
//! used, because each shard has a bound of its own, and is copied by itself.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use jiff::Timestamp;
use parking_lot::{Mutex, RwLock};
use radgate_admin::Problem;
use radgate_pipeline::Request;
use radgate_radius::known;

use super::entry::{Entry, Micros, Phase, SECOND, SILENCE_AFTER_START, event_time, nas_name, text};

pub(super) const SHARDS: usize = 512;
const SHARD_CAPACITY: usize = 1024;
const MAX_RESTARTS: usize = 65_536;
const SWEEP_EVERY: Micros = 60 * SECOND;

pub(crate) struct SessionTable {
    shards: Vec<Mutex<Shard>>,
    /// Taken after a shard's lock, never before.
    restarts: RwLock<Restarts>,
    hasher: RandomState,
}

#[derive(Default)]
struct Shard {
    /// Stopped sessions stay for a while, so that a late record cannot reopen them.
    entries: HashMap<u64, Entry>,
    next_sweep: Micros,
}

/// When each NAS last sent Accounting-On or Accounting-Off. That ends its sessions without a search.
#[derive(Default)]
struct Restarts(HashMap<u64, Micros>);

impl Default for SessionTable {
    fn default() -> Self {
        Self {
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
            restarts: RwLock::default(),
            hasher: RandomState::default(),
        }
    }
}

impl SessionTable {
    /// Takes in an accounting request that has been acknowledged.
    pub(crate) fn observe(&self, request: &Request) {
        let now = request.time.as_microsecond();
        // NASes at different sites reuse private addresses, so the packet's source is part of it.
        let name = nas_name(request).map(|pair| &pair.value[..]);
        let nas = self
            .hasher
            .hash_one((&request.client_name, request.source.ip(), name));
        // RFC 2866 section 5.1.
        let phase = match request.lists.request.integer(known::ACCT_STATUS_TYPE) {
            Some(1) => Phase::Started,
            Some(2) => Phase::Stopped,
            Some(3) => Phase::Updated,
            Some(7 | 8) => return self.restarts.write().add(nas, event_time(request), now),
            _ => return,
        };
        let session_id = text(request, known::ACCT_SESSION_ID);
        if session_id.is_empty() {
            return;
        }
        let id = self
            .hasher
            .hash_one((nas, session_id, text(request, known::USER_NAME)));
        let mut shard = self.shard_of(id).lock();
        let restarts = self.restarts.read();
        if restarts.came_after(nas, event_time(request)) {
            return;
        }
        match shard.entries.get_mut(&id) {
            Some(entry)
                if restarts.is_current(entry, now) && !entry.is_succeeded_by(request, phase) =>
            {
                entry.update(request, phase);
            }
            _ => {
                shard.make_room(&restarts, now);
                shard.entries.insert(id, Entry::new(request, nas, phase));
            }
        }
    }

    pub(super) fn find(&self, id: u64, now: Micros) -> Option<Entry> {
        let entry = self.shard_of(id).lock().entries.get(&id)?.clone();
        self.restarts.read().is_open(&entry, now).then_some(entry)
    }

    /// The open session whose id the API writes like this.
    pub(super) fn named(&self, id: &str) -> Result<(u64, Entry), Problem> {
        let (id, now) = (
            u64::from_str_radix(id, 16).ok(),
            Timestamp::now().as_microsecond(),
        );
        id.and_then(|id| Some((id, self.find(id, now)?)))
            .ok_or_else(|| Problem::NotFound("there is no such session, or it has ended".into()))
    }

    /// Copies of one shard's open sessions, as far as their start and id are wanted.
    pub(super) fn open_in(
        &self,
        shard: usize,
        now: Micros,
        is_wanted: impl Fn((Micros, u64)) -> bool,
    ) -> Vec<(u64, Entry)> {
        let shard = self.shards[shard].lock();
        let restarts = self.restarts.read();
        shard
            .entries
            .iter()
            .filter(|(id, entry)| is_wanted((entry.started, **id)) && restarts.is_open(entry, now))
            .map(|(id, entry)| (*id, entry.clone()))
            .collect()
    }

    fn shard_of(&self, id: u64) -> &Mutex<Shard> {
        &self.shards[id as usize % SHARDS]
    }
}

impl Shard {
    /// A full shard drops an eighth at once, so that the search is paid for by many records.
    fn make_room(&mut self, restarts: &Restarts, now: Micros) {
        let is_full = self.entries.len() >= SHARD_CAPACITY;
        if !is_full && now < self.next_sweep {
            return;
        }
        self.next_sweep = now + SWEEP_EVERY;
        self.entries
            .retain(|_, entry| restarts.is_current(entry, now));
        if is_full {
            let worth = |entry: &Entry| (entry.phase != Phase::Stopped, entry.seen);
            keep_best(&mut self.entries, SHARD_CAPACITY / 8 * 7, worth);
        }
    }
}

impl Restarts {
    fn add(&mut self, nas: u64, time: Micros, now: Micros) {
        if self.0.len() >= MAX_RESTARTS {
            self.0.retain(|_, time| *time + SILENCE_AFTER_START > now);
            keep_best(&mut self.0, MAX_RESTARTS / 8 * 7, |time| *time);
        }
        let latest = self.0.entry(nas).or_insert(time);
        *latest = time.max(*latest);
    }

    fn came_after(&self, nas: u64, time: Micros) -> bool {
        self.0.get(&nas).is_some_and(|restart| *restart > time)
    }

    fn is_current(&self, entry: &Entry, now: Micros) -> bool {
        entry.expires() > now && !self.came_after(entry.nas, entry.seen)
    }

    fn is_open(&self, entry: &Entry, now: Micros) -> bool {
        entry.phase != Phase::Stopped && self.is_current(entry, now)
    }
}

fn keep_best<T, W: Ord>(map: &mut HashMap<u64, T>, count: usize, worth: impl Fn(&T) -> W) {
    let excess = map.len().saturating_sub(count);
    if excess == 0 {
        return;
    }
    let mut ranked: Vec<_> = map.iter().map(|(id, value)| (worth(value), *id)).collect();
    ranked.select_nth_unstable(excess - 1);
    for (_, id) in &ranked[..excess] {
        map.remove(id);
    }
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;
    use radgate_radius::Pair;

    use super::*;

    const START: u32 = 1;
    const STOP: u32 = 2;
    const INTERIM: u32 = 3;
    const HOUR: Micros = 3600 * SECOND;

    fn record(status: u32, session: &str, time: Micros) -> Request {
        let mut request = Request::default();
        request.time = Timestamp::from_microsecond(time).expect("a time in range");
        let attributes = &mut request.lists.request;
        attributes.push(Pair::integer(known::ACCT_STATUS_TYPE, status));
        attributes.push(Pair::new(known::ACCT_SESSION_ID, session));
        request
    }

    fn open(table: &SessionTable, now: Micros) -> usize {
        let in_shard = |shard| table.open_in(shard, now, |_| true).len();
        (0..SHARDS).map(in_shard).sum()
    }

    #[test]
    fn silence_ends_a_session_and_an_interim_reopens_it() {
        let table = SessionTable::default();
        table.observe(&record(START, "without interims", HOUR));
        table.observe(&record(INTERIM, "with interims", HOUR));
        assert_eq!([3, 5, 26].map(|hour| open(&table, hour * HOUR)), [2, 1, 0]);
        table.observe(&record(INTERIM, "with interims", 26 * HOUR));
        assert_eq!(open(&table, 26 * HOUR), 1);
    }

    #[test]
    fn an_id_can_be_used_again_once_its_stop_is_forgotten() {
        let table = SessionTable::default();
        table.observe(&record(STOP, "1", HOUR));
        table.observe(&record(START, "1", HOUR + SECOND));
        assert_eq!(open(&table, HOUR + SECOND), 0);
        table.observe(&record(START, "1", 2 * HOUR));
        assert_eq!(open(&table, 2 * HOUR), 1);
    }

    #[test]
    fn a_start_too_late_for_a_retransmission_is_a_new_session() {
        let table = SessionTable::default();
        table.observe(&record(START, "1", HOUR));
        table.observe(&record(STOP, "1", 2 * HOUR));
        table.observe(&record(START, "1", 2 * HOUR + 5 * SECOND));
        assert_eq!(open(&table, 2 * HOUR + 5 * SECOND), 1);
    }

    #[test]
    fn a_full_shard_drops_stopped_sessions_and_then_the_quietest() {
        let (mut shard, restarts) = (Shard::default(), Restarts::default());
        let mut add = |id: u64, phase| {
            let time = HOUR + id as Micros;
            shard.make_room(&restarts, time);
            let entry = Entry::new(&record(START, "1", time), 0, phase);
            shard.entries.insert(id, entry);
            assert!(shard.entries.len() <= SHARD_CAPACITY);
            (
                shard.entries.contains_key(&0),
                shard.entries.contains_key(&id),
            )
        };
        add(0, Phase::Started);
        (1..3000).for_each(|id| assert_eq!(add(id, Phase::Stopped), (true, true)));
        let last = (3000..6000).fold((true, true), |_, id| add(id, Phase::Started));
        assert_eq!(last, (false, true));
    }
}
