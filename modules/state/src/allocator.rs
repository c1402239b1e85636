//! Finding an address in the same few steps however large or full the pool is.
//!
//! The engine keeps a pool's addresses in the order in which they are free, and leases the first.
//! It is given new ones a batch at a time, when it runs out, so a range costs nothing until used.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use radgate_state::{AddressRemoval, BATCH, Error, Holder, Millis, NewAddresses, Result, Store};
use tokio::sync::Mutex;

use crate::ranges::Ranges;

pub(crate) struct Allocator {
    pub(crate) store: Arc<Store>,
    /// What control:Pool-Name picks it by.
    pub(crate) name: String,
    /// The pool's name in the store.
    pub(crate) pool: String,
    pub(crate) ranges: Ranges,
    /// How long a free address is kept for its last owner, while unused ones remain.
    remember: Millis,
    /// The engine had every address when this server last looked.
    has_added_all: AtomicBool,
    adding: Mutex<()>,
    batches_added: AtomicU64,
}

impl Allocator {
    pub(crate) fn new(store: Arc<Store>, name: &str, ranges: Ranges, remember: Millis) -> Self {
        Self {
            store,
            name: name.into(),
            pool: format!("{name}/{}", ranges.unit.label()),
            ranges,
            remember,
            has_added_all: AtomicBool::new(false),
            adding: Mutex::default(),
            batches_added: AtomicU64::new(0),
        }
    }

    /// An address of the store as an admin reads it.
    pub(crate) fn address_text(&self, stored: &str) -> String {
        let number = u128::from_str_radix(stored, 16);
        number.map_or_else(|_| stored.into(), |number| self.ranges.unit.text(number))
    }

    pub(crate) fn stored_address(&self, text: &str) -> Option<String> {
        let unit = self.ranges.unit;
        Some(unit.stored(unit.parse(text)?))
    }

    /// `None` if no address is left.
    pub(crate) async fn lease(&self, holder: &Holder) -> Result<Option<u128>> {
        loop {
            let batches_before = self.batches_added.load(Ordering::Relaxed);
            let takes_any = self.has_added_all.load(Ordering::Relaxed);
            let free_since = if takes_any {
                holder.time
            } else {
                (holder.time - self.remember).max(0)
            };
            let leased = self
                .store
                .call(holder, |engine, holder| engine.lease(holder, free_since));
            if let Some(address) = leased.await? {
                let number =
                    u128::from_str_radix(&address, 16).map_err(|_| Error::MalformedAddress)?;
                let Some(gap) = self.ranges.gap_around(number) else {
                    return Ok(Some(number));
                };
                self.remove_addresses(address, gap.into_inner(), holder.time)
                    .await?;
                continue;
            }
            let _guard = self.adding.lock().await;
            if self.batches_added.load(Ordering::Relaxed) != batches_before {
                continue;
            }
            let has_added = self.add_batch().await?;
            self.has_added_all.store(!has_added, Ordering::Relaxed);
            if has_added {
                self.batches_added.fetch_add(1, Ordering::Relaxed);
            } else if takes_any {
                return Ok(None);
            }
        }
    }

    /// Gives the engine the next batch, and tells whether there was one.
    async fn add_batch(&self) -> Result<bool> {
        let old_progress = self.progress().await?;
        let mut counts = self.parse_progress(&old_progress);
        let mut addresses = Vec::new();
        for (span, count) in self.ranges.spans().iter().zip(&mut counts) {
            let Some(next) = span.start().checked_add(*count) else {
                continue;
            };
            for number in (next..=*span.end()).take(BATCH as usize - addresses.len()) {
                addresses.push(self.ranges.unit.stored(number));
                *count += 1;
            }
        }
        if addresses.is_empty() {
            return Ok(false);
        }
        let new = NewAddresses {
            pool: self.pool.clone(),
            addresses,
            old_progress,
            progress: self.print_progress(&counts),
        };
        self.store
            .call(&new, |engine, new| engine.add_addresses(new))
            .await?;
        Ok(true)
    }

    /// The progress is cut down to today's ranges, so that a range which returns is added again.
    async fn remove_addresses(
        &self,
        address: String,
        (first, last): (u128, u128),
        now: Millis,
    ) -> Result<()> {
        let counts = self.parse_progress(&self.progress().await?);
        let removal = AddressRemoval {
            pool: self.pool.clone(),
            address,
            gap: (
                self.ranges.unit.stored(first),
                self.ranges.unit.stored(last),
            ),
            now,
            progress: self.print_progress(&counts),
        };
        self.store
            .call(&removal, |engine, removal| engine.remove_addresses(removal))
            .await
    }

    async fn progress(&self) -> Result<String> {
        self.store
            .call(&self.pool, |engine, pool| engine.progress(pool))
            .await
    }

    /// For each range, how many addresses from its start the engine has.
    fn parse_progress(&self, progress: &str) -> Vec<u128> {
        let entry = |entry: &str| {
            let (first, count) = entry.split_once('+')?;
            Some((u128::from_str_radix(first, 16).ok()?, count.parse().ok()?))
        };
        let stored: HashMap<u128, u128> = progress.split(' ').filter_map(entry).collect();
        let counts = self.ranges.spans().iter().map(|span| {
            let size = (span.end() - span.start()).saturating_add(1);
            stored.get(span.start()).map_or(0, |count| size.min(*count))
        });
        counts.collect()
    }

    fn print_progress(&self, counts: &[u128]) -> String {
        let entries: Vec<_> = self
            .ranges
            .spans()
            .iter()
            .zip(counts)
            .filter(|(_, count)| **count > 0)
            .map(|(span, count)| format!("{:x}+{count}", span.start()))
            .collect();
        entries.join(" ")
    }
}
