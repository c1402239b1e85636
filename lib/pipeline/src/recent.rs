use std::hash::Hash;
use std::time::{Duration, Instant};

use foldhash::HashMap;

/// A map that forgets, at a constant cost for each use and within a fixed size.
///
/// It has two generations. An entry lasts one to two periods after its last use, or less when more
/// than `capacity` others arrive meanwhile.
pub struct RecentMap<K, V> {
    young: HashMap<K, V>,
    old: HashMap<K, V>,
    born: Instant,
    arrivals: usize,
    period: Duration,
    capacity: usize,
    /// Entries for which this is true are never forgotten.
    is_pinned: fn(&V) -> bool,
}

impl<K: Hash + Eq, V> RecentMap<K, V> {
    pub fn new(period: Duration, capacity: usize, is_pinned: fn(&V) -> bool) -> Self {
        Self {
            young: HashMap::default(),
            old: HashMap::default(),
            born: Instant::now(),
            arrivals: 0,
            period,
            capacity,
            is_pinned,
        }
    }

    pub fn get_or_insert_with(&mut self, key: K, now: Instant, make: impl FnOnce() -> V) -> &mut V {
        self.expire(now);
        self.young.entry(key).or_insert_with_key(|key| {
            self.arrivals += 1;
            self.old.remove(key).unwrap_or_else(make)
        })
    }

    /// Counts `weight` more arrivals, for an entry that takes the memory of that many more.
    pub fn charge(&mut self, weight: usize) {
        self.arrivals += weight;
    }

    /// Does not count as a use.
    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.young.get_mut(key).or_else(|| self.old.get_mut(key))
    }

    pub fn expire(&mut self, now: Instant) {
        let age = now.saturating_duration_since(self.born);
        if age < self.period && self.arrivals < self.capacity {
            return;
        }
        let generations = if age < 2 * self.period { 1 } else { 2 };
        for _ in 0..generations {
            self.old.retain(|_, value| (self.is_pinned)(value));
            std::mem::swap(&mut self.young, &mut self.old);
        }
        self.born = now;
        self.arrivals = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PERIOD: Duration = Duration::from_secs(10);

    #[test]
    fn entries_last_between_one_and_two_periods() {
        let mut map = RecentMap::new(PERIOD, 100, |&pinned| pinned);
        let start = Instant::now();
        map.get_or_insert_with("plain", start, || false);
        map.get_or_insert_with("pinned", start, || true);
        map.expire(start + PERIOD);
        assert!(map.get_mut(&"plain").is_some());
        map.expire(start + 2 * PERIOD);
        assert!(map.get_mut(&"plain").is_none());
        map.expire(start + 10 * PERIOD);
        assert!(map.get_mut(&"pinned").is_some());
    }

    #[test]
    fn a_flood_cannot_grow_it() {
        let mut map = RecentMap::new(PERIOD, 100, |()| false);
        let now = Instant::now();
        for key in 0..10_000 {
            map.get_or_insert_with(key, now, || ());
        }
        assert!(map.young.len() + map.old.len() <= 200);
        assert!(map.get_mut(&9_900).is_some());
    }
}
