//! The latest logins, in rings whose entries are written over. A request that is not traced never
//! waits for a reader, and allocates nothing once the ring has gone round.

mod entry;

use std::cmp::Reverse;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use radgate_admin::Problem;
use radgate_admin::model::{Login, LoginFilter, Page, page_size};
use radgate_pipeline::flow::Verdict;
use radgate_pipeline::{Pipeline, Request};

use self::entry::{Entry, Field};
use super::search::SearchText;
use super::traces::Traced;
use crate::telemetry::counters::Ending;

const ACCEPTS: usize = 4096;
const REFUSALS: usize = 16_384;
const TRACED: usize = 256;
const READING_TIME: Duration = Duration::from_millis(1);

/// Each sort has a ring of its own, so that a flood of one does not push out the others.
pub(super) struct Logins {
    last_id: AtomicU64,
    accepts: Ring,
    refusals: Ring,
    traced: Ring,
}

struct Ring {
    next: AtomicUsize,
    /// As many as a power of two.
    slots: Box<[Mutex<Entry>]>,
}

impl Default for Logins {
    fn default() -> Self {
        Self {
            last_id: AtomicU64::new(0),
            accepts: Ring::new(ACCEPTS),
            refusals: Ring::new(REFUSALS),
            traced: Ring::new(TRACED),
        }
    }
}

impl Logins {
    pub(super) fn new_id(&self) -> u64 {
        self.last_id.fetch_add(1, Ordering::Relaxed) + 1
    }

    pub(super) fn record(&self, request: &Request, verdict: &Verdict, pipeline: &Pipeline) {
        let ring = match Ending::of(verdict.reply) {
            Ending::Accept => &self.accepts,
            _ => &self.refusals,
        };
        if let Some(mut entry) = ring.claim() {
            entry.id = self.new_id();
            entry.fill(request, verdict, pipeline);
        }
    }

    /// Each round takes the place of the one before. To find it, this alone waits for a reader.
    #[cold]
    pub(super) fn record_traced(
        &self,
        request: &Request,
        verdict: &Verdict,
        pipeline: &Pipeline,
        Traced { login, trace }: Traced,
    ) {
        let mut entries = self
            .traced
            .slots
            .iter()
            .filter_map(|slot| slot.try_lock_for(READING_TIME));
        let earlier = entries.find(|entry| entry.id == login);
        if let Some(mut entry) = earlier.or_else(|| self.traced.claim()) {
            (entry.id, entry.trace) = (login, Some(trace));
            entry.fill(request, verdict, pipeline);
        }
    }

    pub(super) fn page(&self, filter: &LoginFilter) -> Result<Page<Login>, Problem> {
        let before = match given(&filter.cursor) {
            Some(cursor) => cursor
                .parse()
                .map_err(|_| Problem::Invalid("`cursor` must be the `next` of a page".into()))?,
            None => u64::MAX,
        };
        let (result, client) = (given(&filter.result), given(&filter.client));
        if result.is_some_and(|name| !["accept", "reject", "challenge", "no-reply"].contains(&name))
        {
            let message = "`result` must be `accept`, `reject`, `challenge` or `no-reply`";
            return Err(Problem::Invalid(message.into()));
        }
        let wanted = given(&filter.q).map(SearchText::new);
        let fits = |entry: &Entry| {
            let names = [Field::User, Field::InnerUser, Field::Station];
            let has = |wanted: &SearchText| {
                names
                    .iter()
                    .any(|name| wanted.is_in_station(entry.field(*name)))
            };
            (1..before).contains(&entry.id)
                && result.is_none_or(|name| entry.result() == name)
                && client.is_none_or(|name| entry.field(Field::Client) == name.as_bytes())
                && wanted.as_ref().is_none_or(has)
        };
        let mut found: Vec<_> = self
            .slots()
            .filter_map(|slot| {
                let entry = slot.lock();
                fits(&entry).then_some((entry.id, slot))
            })
            .collect();
        found.sort_unstable_by_key(|(id, _)| Reverse(*id));
        let size = page_size(filter.limit);
        let next = (found.len() > size).then(|| found[size - 1].0.to_string());
        // Under load some have been written over meanwhile. What took their place is newer, and so
        // belongs on the first page only.
        let items = found.iter().take(size).filter_map(|(_, slot)| {
            let entry = slot.lock();
            fits(&entry).then(|| entry.model())
        });
        let mut items: Vec<_> = items.collect();
        items.sort_by_key(|login| Reverse(login.id));
        Ok(Page { items, next })
    }

    pub(super) fn find(&self, id: u64) -> Result<Login, Problem> {
        let found = self.slots().find_map(|slot| {
            let entry = slot.lock();
            (id != 0 && entry.id == id).then(|| Login {
                story: entry.trace.as_deref().cloned(),
                ..entry.model()
            })
        });
        found.ok_or_else(|| Problem::NotFound(format!("login {id} is not among the recent ones")))
    }

    fn slots(&self) -> impl Iterator<Item = &Mutex<Entry>> {
        let rings = [&self.traced, &self.refusals, &self.accepts];
        rings
            .into_iter()
            .flat_map(|ring| ring.slots.iter().take(ring.next.load(Ordering::Relaxed)))
    }
}

/// A form sends its empty fields too.
fn given(parameter: &Option<String>) -> Option<&str> {
    parameter
        .as_deref()
        .map(str::trim)
        .filter(|text| !text.is_empty())
}

impl Ring {
    fn new(size: usize) -> Self {
        Self {
            next: AtomicUsize::new(0),
            slots: (0..size).map(|_| Mutex::new(Entry::unused())).collect(),
        }
    }

    /// The oldest entry. A reader holds one slot at a time, so if that one is busy the next is free.
    fn claim(&self) -> Option<MutexGuard<'_, Entry>> {
        let next = || self.next.fetch_add(1, Ordering::Relaxed) & (self.slots.len() - 1);
        (0..4).find_map(|_| self.slots[next()].try_lock())
    }
}
