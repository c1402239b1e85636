//! The names behind the digests of leases and lock-outs, for an admin to read.
//!
//! They are kept in ordinary records that no decision depends on. These are written in the
//! background and in batches, so no request waits for one, and one that cannot be written is dropped.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use radgate_state::{BATCH, Millis, Record, Result, Store, key, now};

/// The first octet of a record. Each name follows, after an octet with its length.
const FORMAT: u8 = 1;
const BATCH_DELAY: Duration = Duration::from_millis(250);
const MAX_WAITING: usize = 16_384;

/// Writes them.
pub(crate) struct DisplayNames {
    store: Arc<Store>,
    waiting: Mutex<Waiting>,
}

#[derive(Default)]
struct Waiting {
    /// In order, so that two servers' batches cannot lock each other's rows crosswise.
    records: BTreeMap<String, PendingRecord>,
    has_writer: bool,
}

struct PendingRecord {
    /// Without one, the record that is stored already is kept for longer.
    value: Option<Vec<u8>>,
    keep_until: Millis,
}

impl DisplayNames {
    pub(crate) fn new(store: Arc<Store>) -> Arc<Self> {
        let waiting = Mutex::default();
        Arc::new(Self { store, waiting })
    }

    pub(crate) fn write(self: &Arc<Self>, about: &[u8], names: &[&[u8]], keep_until: Millis) {
        self.queue(about, Some(encode(names)), keep_until);
    }

    pub(crate) fn extend(self: &Arc<Self>, about: &[u8], keep_until: Millis) {
        self.queue(about, None, keep_until);
    }

    fn queue(self: &Arc<Self>, about: &[u8], value: Option<Vec<u8>>, keep_until: Millis) {
        let key = names_key(about);
        let mut waiting = self.waiting.lock();
        if waiting.records.len() >= MAX_WAITING {
            return;
        }
        let earlier = waiting
            .records
            .remove(&key)
            .and_then(|pending| pending.value);
        let value = value.or(earlier);
        waiting
            .records
            .insert(key, PendingRecord { value, keep_until });
        if !std::mem::replace(&mut waiting.has_writer, true) {
            tokio::spawn(self.clone().keep_writing());
        }
    }

    async fn keep_writing(self: Arc<Self>) {
        loop {
            tokio::time::sleep(BATCH_DELAY).await;
            let mut records = {
                let mut waiting = self.waiting.lock();
                waiting.has_writer = !waiting.records.is_empty();
                if !waiting.has_writer {
                    return;
                }
                std::mem::take(&mut waiting.records).into_iter()
            };
            while records.len() > 0 {
                let batch = records.by_ref().take(BATCH as usize).collect();
                if self.store.with_timeout(self.save(batch)).await.is_err() {
                    break;
                }
            }
        }
    }

    async fn save(&self, batch: Vec<(String, PendingRecord)>) -> Result<()> {
        let extended = batch.iter().filter(|(_, pending)| pending.value.is_none());
        let extended: Vec<_> = extended.map(|(key, _)| key.clone()).collect();
        let mut stored = read_values(&self.store, &extended).await?.into_iter();
        let complete = |(key, pending): (String, PendingRecord)| {
            Some(Record {
                key,
                value: pending.value.or_else(|| stored.next().flatten())?,
                keep_until: pending.keep_until,
            })
        };
        let records: Vec<_> = batch.into_iter().filter_map(complete).collect();
        if records.is_empty() {
            return Ok(());
        }
        self.store
            .call(&records[..], |engine, records| {
                engine.write_all(records, now())
            })
            .await
    }
}

/// The names saved under each key. Those that are not known are empty.
pub(crate) async fn read<const N: usize>(
    store: &Store,
    keys: &[String],
) -> Result<Vec<[Vec<u8>; N]>> {
    let values = store.with_timeout(read_values(store, keys)).await?;
    let names = |value: Option<Vec<u8>>| decode(&value.unwrap_or_default());
    Ok(values.into_iter().map(names).collect())
}

pub(crate) fn names_key(about: &[u8]) -> String {
    // The prefix is part of the stored format.
    key("note", &[about])
}

async fn read_values(store: &Store, keys: &[String]) -> Result<Vec<Option<Vec<u8>>>> {
    if keys.is_empty() {
        return Ok(Vec::new());
    }
    store.call(keys, |engine, keys| engine.read_all(keys)).await
}

fn encode(names: &[&[u8]]) -> Vec<u8> {
    let mut value = vec![FORMAT];
    for name in names {
        let length = u8::try_from(name.len()).unwrap_or(u8::MAX);
        value.push(length);
        value.extend_from_slice(&name[..length.into()]);
    }
    value
}

fn decode<const N: usize>(value: &[u8]) -> [Vec<u8>; N] {
    let mut rest = value.strip_prefix(&[FORMAT]).unwrap_or_default();
    let mut next = || {
        let length = *rest.split_off_first()?;
        rest.split_off(..usize::from(length))
    };
    std::array::from_fn(|_| next().unwrap_or_default().to_vec())
}
