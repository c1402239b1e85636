//! The names behind the digests of leases and lock-outs, for an admin to read.
//!
//! A note is an ordinary record that no decision depends on. Notes are written in the background
//! and many at once, so no request waits for one, and one that cannot be written is dropped.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::digest::key;
use crate::store::{BATCH, Millis, Record, Result, Store, now};

/// The first octet of a note. Each name follows, after an octet with its length.
const FORMAT: u8 = 1;
const GATHER_FOR: Duration = Duration::from_millis(250);
const MAX_WAITING: usize = 16_384;

pub(crate) struct Notebook {
    store: Arc<Store>,
    waiting: Mutex<Waiting>,
}

#[derive(Default)]
struct Waiting {
    /// In order, so that two servers' batches cannot lock each other's rows crosswise.
    drafts: BTreeMap<String, Draft>,
    has_writer: bool,
}

struct Draft {
    /// Without one, the note that is stored already is kept for longer.
    value: Option<Vec<u8>>,
    keep_until: Millis,
}

impl Notebook {
    pub(crate) fn new(store: Arc<Store>) -> Arc<Self> {
        let waiting = Mutex::default();
        Arc::new(Self { store, waiting })
    }

    pub(crate) fn write(self: &Arc<Self>, about: &[u8], names: &[&[u8]], keep_until: Millis) {
        self.queue(about, Some(encode(names)), keep_until);
    }

    pub(crate) fn prolong(self: &Arc<Self>, about: &[u8], keep_until: Millis) {
        self.queue(about, None, keep_until);
    }

    fn queue(self: &Arc<Self>, about: &[u8], value: Option<Vec<u8>>, keep_until: Millis) {
        let key = note_key(about);
        let mut waiting = self.waiting.lock();
        if waiting.drafts.len() >= MAX_WAITING {
            return;
        }
        let earlier = waiting.drafts.remove(&key).and_then(|draft| draft.value);
        let value = value.or(earlier);
        waiting.drafts.insert(key, Draft { value, keep_until });
        if !std::mem::replace(&mut waiting.has_writer, true) {
            tokio::spawn(self.clone().keep_writing());
        }
    }

    async fn keep_writing(self: Arc<Self>) {
        loop {
            tokio::time::sleep(GATHER_FOR).await;
            let mut drafts = {
                let mut waiting = self.waiting.lock();
                waiting.has_writer = !waiting.drafts.is_empty();
                if !waiting.has_writer {
                    return;
                }
                std::mem::take(&mut waiting.drafts).into_iter()
            };
            while drafts.len() > 0 {
                let batch = drafts.by_ref().take(BATCH as usize).collect();
                if self.store.in_time(self.save(batch)).await.is_err() {
                    break;
                }
            }
        }
    }

    async fn save(&self, batch: Vec<(String, Draft)>) -> Result<()> {
        let prolonged = batch.iter().filter(|(_, draft)| draft.value.is_none());
        let prolonged: Vec<_> = prolonged.map(|(key, _)| key.clone()).collect();
        let mut stored = read_values(&self.store, &prolonged).await?.into_iter();
        let complete = |(key, draft): (String, Draft)| {
            Some(Record {
                key,
                value: draft.value.or_else(|| stored.next().flatten())?,
                keep_until: draft.keep_until,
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

/// The names noted under each key. Those that are not known are empty.
pub(crate) async fn read<const N: usize>(
    store: &Store,
    keys: &[String],
) -> Result<Vec<[Vec<u8>; N]>> {
    let values = store.in_time(read_values(store, keys)).await?;
    let names = |value: Option<Vec<u8>>| decode(&value.unwrap_or_default());
    Ok(values.into_iter().map(names).collect())
}

pub(crate) fn note_key(about: &[u8]) -> String {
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
