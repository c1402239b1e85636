use std::collections::BTreeMap;
use std::sync::Arc;

use data_encoding::BASE64URL_NOPAD;

use super::{Inventory, InventoryError, Listing, MAX_BATCHES, Result, foreign_cursor};
use crate::lockout::{Failures, TYPE};
use crate::notes::{self, note_key};
use crate::store::{Change, Millis, Scan, Store, now};

pub struct Lock {
    /// It can stand in a URL as it is.
    pub id: String,
    /// Empty if there is no note.
    pub subject: Vec<u8>,
    /// In milliseconds since 1970.
    pub until: i64,
}

/// What it takes to understand the records of one `lockout` instance.
#[derive(Clone)]
pub(crate) struct Counter {
    pub(crate) store: Arc<Store>,
    pub(crate) kind: String,
    pub(crate) max_failures: i64,
}

impl Inventory {
    /// Redis walks its keys in no order. So each page reads a whole stretch of [`MAX_BATCHES`], and
    /// gives its locks in the order of their keys. When they are all given, the next stretch follows.
    pub async fn locks(
        &self,
        cursor: Option<&str>,
        limit: usize,
        is_wanted: impl Fn(&Lock) -> bool,
    ) -> Result<Listing<Lock>> {
        let resumed = cursor.map(|text| parse_cursor(text).ok_or_else(foreign_cursor));
        let (start, after) = resumed.transpose()?.unwrap_or_default();
        let counters = self.counters.lock().clone();
        let mut first = BTreeMap::new();
        let mut has_more = false;
        let mut position = Some(start.clone());
        // The instances of one configuration have one store.
        let Some(Counter { store, .. }) = counters.first() else {
            return Ok(Listing {
                items: Vec::new(),
                next: None,
            });
        };
        for _ in 0..MAX_BATCHES {
            let Some(from) = position.take() else {
                break;
            };
            let scan = Scan {
                kind: TYPE.name,
                from,
            };
            let call = store.call(&scan, |engine, scan| engine.scan(scan));
            let found = store.in_time(call).await?;
            position = found.next;
            let locked = |(key, value): (String, Vec<u8>)| {
                let counter = counters.iter().find(|counter| counter.owns(&key))?;
                let until = counter.locked_until(&value, now())?;
                (key > after).then_some((key, until))
            };
            let locked: Vec<_> = found.records.into_iter().filter_map(locked).collect();
            let keys = locked.iter().map(|(key, _)| note_key(key.as_bytes()));
            let keys: Vec<_> = keys.collect();
            let names = notes::read(store, &keys).await?;
            for ((key, until), [subject]) in locked.into_iter().zip(names) {
                let id = BASE64URL_NOPAD.encode(key.as_bytes());
                let lock = Lock { id, subject, until };
                if is_wanted(&lock) {
                    first.insert(key, lock);
                }
                if first.len() > limit {
                    first.pop_last();
                    has_more = true;
                }
            }
        }
        let items: Vec<_> = first.into_values().collect();
        let next = match items.last() {
            Some(last) if has_more => Some(print_cursor(&start, &last.id)),
            _ => position.map(|position| print_cursor(&position, "")),
        };
        Ok(Listing { items, next })
    }

    /// Ends the lock, and forgets the failures that led to it. Gives its subject.
    pub async fn unlock(&self, id: &str) -> Result<Vec<u8>> {
        let missing =
            || InventoryError::NotFound("there is no such lock-out, or it has ended".into());
        let key = key_of(id).ok_or_else(missing)?;
        let counters = self.counters.lock().clone();
        let counter = counters.iter().find(|counter| counter.owns(&key));
        let counter = counter.ok_or_else(missing)?;
        let names = notes::read(&counter.store, &[note_key(key.as_bytes())]).await?;
        let [subject] = names.into_iter().next().unwrap_or_default();
        let now = now();
        let decide = |value: &[u8]| match counter.locked_until(value, now) {
            Some(_) => (Failures::forget(now), Ok(())),
            None => (Change::Keep, Err(missing())),
        };
        counter.store.update(&key, now, decide).await??;
        Ok(subject)
    }
}

impl Counter {
    fn owns(&self, key: &str) -> bool {
        key.rsplit_once(':').is_some_and(|(kind, digest)| {
            kind == self.kind && BASE64URL_NOPAD.decode(digest.as_bytes()).is_ok()
        })
    }

    fn locked_until(&self, value: &[u8], now: Millis) -> Option<Millis> {
        let failures = Failures::decode(value, now);
        (failures.count >= self.max_failures).then_some(failures.until)
    }
}

fn print_cursor(position: &str, after_id: &str) -> String {
    format!("{}.{after_id}", BASE64URL_NOPAD.encode(position.as_bytes()))
}

/// Where the stretch starts, and the last key that was given from it.
fn parse_cursor(text: &str) -> Option<(String, String)> {
    const REDIS_SLOTS: u16 = 16_384;
    let (position, after) = text.split_once('.')?;
    let position = key_of(position)?;
    // An engine's error about a made-up position would pass for an outage.
    let is_usable = match position.split_once(' ') {
        Some((slot, cursor)) => {
            slot.parse::<u16>().ok()? < REDIS_SLOTS && cursor.parse::<u64>().is_ok()
        }
        None => !position.contains(char::is_control),
    };
    is_usable.then_some((position, key_of(after)?))
}

fn key_of(id: &str) -> Option<String> {
    String::from_utf8(BASE64URL_NOPAD.decode(id.as_bytes()).ok()?).ok()
}
