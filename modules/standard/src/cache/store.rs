use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;

/// What the values of one cache may add up to.
const MAX_SIZE: usize = 256 << 20;

pub(super) type Key = [u8; 32];

/// Values that all live equally long, so that the oldest is always the next to go.
pub(super) struct Store<T> {
    values: HashMap<Key, T>,
    by_age: VecDeque<Record>,
    size: usize,
    ttl: Duration,
    max_entries: usize,
}

struct Record {
    key: Key,
    expires: Instant,
    size: usize,
}

impl<T> Store<T> {
    pub(super) fn new(ttl: Duration, max_entries: usize) -> Self {
        Self {
            values: HashMap::default(),
            by_age: VecDeque::new(),
            size: 0,
            ttl,
            max_entries,
        }
    }

    pub(super) fn get(&mut self, key: &Key, now: Instant) -> Option<&T> {
        while self
            .by_age
            .front()
            .is_some_and(|oldest| oldest.expires <= now)
        {
            self.forget_oldest();
        }
        self.values.get(key)
    }

    /// Of two requests that missed together, the first to finish is remembered.
    pub(super) fn insert(&mut self, key: Key, value: T, size: usize, now: Instant) {
        if self.get(&key, now).is_some() {
            return;
        }
        self.values.insert(key, value);
        self.by_age.push_back(Record {
            key,
            expires: now + self.ttl,
            size,
        });
        self.size += size;
        while self.by_age.len() > self.max_entries || self.size > MAX_SIZE {
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        if let Some(oldest) = self.by_age.pop_front() {
            self.values.remove(&oldest.key);
            self.size -= oldest.size;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TTL: Duration = Duration::from_secs(60);

    #[test]
    fn use_does_not_prolong_a_life() {
        let (mut store, start) = (Store::new(TTL, 10), Instant::now());
        store.insert([1; 32], "first", 1, start);
        store.insert([1; 32], "second", 1, start + TTL / 2);
        assert_eq!(store.get(&[1; 32], start + TTL / 2), Some(&"first"));
        assert_eq!(store.get(&[1; 32], start + TTL), None);
    }

    #[test]
    fn the_oldest_makes_room_for_a_large_value() {
        let (mut store, now) = (Store::new(TTL, 10), Instant::now());
        for number in 1..=3 {
            store.insert([number; 32], number, MAX_SIZE / 2, now);
        }
        assert_eq!(store.get(&[1; 32], now), None);
        assert_eq!(store.get(&[2; 32], now), Some(&2));
    }
}
