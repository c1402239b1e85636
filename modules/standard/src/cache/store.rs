//! Values that expire, within a bound on their number and their size.

use std::collections::BTreeSet;
use std::time::Duration;

use foldhash::HashMap;
use jiff::Timestamp;
use radgate_radius::Pair;
use radgate_source::Table;

/// What the values of one cache may add up to.
const MAX_SIZE: usize = 256 << 20;

/// A salted digest, since what it is made of may hold a password.
pub(super) type Key = [u8; 32];

pub(super) struct Store<T> {
    values: HashMap<Key, Stored<T>>,
    by_expiry: BTreeSet<(Timestamp, Key)>,
    size: usize,
    max_entries: usize,
}

#[derive(Clone)]
pub(super) struct Stored<T> {
    pub(super) value: T,
    size: usize,
    expires: Timestamp,
}

impl<T> Stored<T> {
    pub(super) fn new(value: T, size: usize, now: Timestamp, ttl: Duration) -> Self {
        Self {
            value,
            size,
            expires: now.checked_add(ttl).unwrap_or(Timestamp::MAX),
        }
    }

    pub(super) fn renewed(self, now: Timestamp, ttl: Duration) -> Self {
        Self::new(self.value, self.size, now, ttl)
    }

    pub(super) fn is_alive(&self, now: Timestamp) -> bool {
        self.expires > now
    }
}

impl<T> Store<T> {
    pub(super) fn load(table: &Table) -> Self {
        Self::new(table.integer("max_entries", 1..=10_000_000, 100_000) as usize)
    }

    fn new(max_entries: usize) -> Self {
        Self {
            values: HashMap::default(),
            by_expiry: BTreeSet::new(),
            size: 0,
            max_entries,
        }
    }

    pub(super) fn get(&self, key: &Key, now: Timestamp) -> Option<&Stored<T>> {
        self.values.get(key).filter(|stored| stored.is_alive(now))
    }

    /// Gives the value even if it has expired.
    pub(super) fn remove(&mut self, key: &Key) -> Option<Stored<T>> {
        let stored = self.values.remove(key)?;
        self.by_expiry.remove(&(stored.expires, *key));
        self.size -= stored.size;
        Some(stored)
    }

    /// Also removes what has expired, and then what expires next until the rest fits.
    pub(super) fn insert(&mut self, key: Key, stored: Stored<T>, now: Timestamp) {
        self.remove(&key);
        self.by_expiry.insert((stored.expires, key));
        self.size += stored.size;
        self.values.insert(key, stored);
        while let Some(&(expires, next)) = self.by_expiry.first()
            && (expires <= now || self.values.len() > self.max_entries || self.size > MAX_SIZE)
        {
            self.remove(&next);
        }
    }
}

pub(super) fn size_of_pair(pair: &Pair) -> usize {
    size_of::<Pair>() + pair.value.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    const TTL: Duration = Duration::from_secs(60);
    const START: Timestamp = Timestamp::UNIX_EPOCH;

    #[test]
    fn use_does_not_extend_the_ttl() {
        let mut store = Store::new(10);
        store.insert([1; 32], Stored::new("first", 1, START, TTL), START);
        assert!(store.get(&[1; 32], START + TTL / 2).is_some());
        assert!(store.get(&[1; 32], START + TTL).is_none());
    }

    #[test]
    fn the_next_to_expire_makes_room_for_a_large_value() {
        let mut store = Store::new(10);
        for (number, ttl) in [(1, TTL * 2), (2, TTL), (3, TTL * 3)] {
            let stored = Stored::new((), MAX_SIZE / 2, START, ttl);
            store.insert([number; 32], stored, START);
        }
        let is_kept = |number| store.get(&[number; 32], START).is_some();
        assert_eq!([1, 2, 3].map(is_kept), [true, false, true]);
    }

    #[test]
    fn what_has_expired_is_removed() {
        let (mut store, later) = (Store::new(10), START + TTL);
        store.insert([1; 32], Stored::new((), 5, START, TTL), START);
        store.insert([2; 32], Stored::new((), 7, later, TTL), later);
        assert_eq!((store.values.len(), store.size), (1, 7));
    }
}
