//! Remembers attributes under a key. A policy steers it with the Cache- attributes of the control
//! list, which mean what they do in FreeRADIUS.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use jiff::Timestamp;
use parking_lot::Mutex;
use radgate_pipeline::edit::Cursor;
use radgate_pipeline::expansion::Template;
use radgate_pipeline::{
    Build, Code, Context, Identity, ListName, Module, ModuleId, Outcome, Request,
};
use radgate_radius::{Pair, PairList, known};
use radgate_source::{Setting, Table};
use sha2::{Digest, Sha256};

use super::item::{Change, STEERING, UpdateItem};
use super::store::{Key, Store, Stored, size_of_pair};

struct Cache {
    id: ModuleId,
    key: Template,
    /// Whether the key holds the user's name, which makes this a store of users.
    is_by_name: bool,
    update: Vec<UpdateItem>,
    ttl: Duration,
    adds_stats: bool,
    salt: [u8; 32],
    store: Mutex<Store<Entry>>,
}

#[derive(Clone)]
struct Entry {
    changes: Arc<[Change]>,
    hits: u32,
    /// A store had found the user when the entry was made.
    is_of_known_user: bool,
}

/// What the control list asks of one call.
#[derive(Clone, Copy)]
struct Steering {
    is_status_only: bool,
    is_read_only: bool,
    merges: bool,
    /// In seconds. Zero removes the entry, and a negative one replaces it.
    ttl: Option<i32>,
}

/// What there is under one key.
type Slot = Option<Stored<Entry>>;
/// The slots that a dry run has used. It works on these copies.
type DryRunSlots = HashMap<Key, Slot>;

enum Lookup {
    /// With the entry that is to be merged, if any is.
    Done(Code, Option<Entry>),
    NeedsEntry,
}

pub(super) fn build(
    name: &str,
    update: Setting,
    ttl: Duration,
    table: &Table,
    build: &Build,
) -> Option<Box<dyn Module>> {
    let items = update.list().unwrap_or_default().into_iter();
    let update = items.filter_map(|item| UpdateItem::load(item, build));
    let (update, store) = (update.collect(), Mutex::new(Store::load(table)));
    let adds_stats = table.boolean("add_stats", false);
    let key = build.template_of(table.require("key")?)?;
    let names = [known::USER_NAME, known::STRIPPED_USER_NAME];
    let is_by_name = (key.references().iter()).any(|read| names.contains(&read.attribute.id));
    Some(Box::new(Cache {
        id: build.instances.find(name)?,
        key,
        is_by_name,
        update,
        ttl,
        adds_stats,
        salt: rand::random(),
        store,
    }))
}

impl Module for Cache {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let steering = Steering::take_from(&mut request.lists.control);
        if self.is_by_name && matches!(request.identity(), Identity::Unprovable(_)) {
            return Code::NotFound.into();
        }
        let text = self.key.expand(context.scope(request)).text;
        if text.is_empty() {
            request.set_cause("the key is empty");
            return Code::Invalid.into();
        }
        let digest = Sha256::new_with_prefix(self.salt).chain_update(&text);
        let (key, now): (Key, _) = (digest.finalize().into(), request.time);
        match self.with_slot(key, request, |slot| steering.look_up(slot, now)) {
            Lookup::Done(code, entry) => {
                if let Some(entry) = entry {
                    self.merge(&entry, context, request);
                }
                code.into()
            }
            Lookup::NeedsEntry => Outcome::wait(self.make_entry(key, steering, context, request)),
        }
    }
}

impl Cache {
    async fn make_entry(
        &self,
        key: Key,
        steering: Steering,
        context: Context<'_>,
        request: &mut Request,
    ) -> Code {
        let mut changes = Vec::new();
        for item in &self.update {
            if let Some(template) = item.template().filter(|template| template.has_queries())
                && let Err(error) = template.ask_modules(context, request, None).await
            {
                request.set_cause(error.to_string());
                return Code::Fail;
            }
            changes.extend(item.evaluate(context, request));
        }
        let size = changes
            .iter()
            .map(|change| size_of_pair(&change.pair))
            .sum();
        let entry = Entry {
            changes: changes.into(),
            hits: 0,
            is_of_known_user: !request.found_by.is_empty(),
        };
        if steering.merges {
            self.merge(&entry, context, request);
        }
        let stored = Stored::new(
            entry,
            size,
            request.time,
            steering.ttl.map_or(self.ttl, seconds),
        );
        self.with_slot(key, request, |slot| *slot = Some(stored));
        Code::Updated
    }

    fn with_slot<T>(
        &self,
        key: Key,
        request: &mut Request,
        work: impl FnOnce(&mut Slot) -> T,
    ) -> T {
        let (now, mut store) = (request.time, self.store.lock());
        if request.dry_run.is_some() {
            let slot = self.dry_run_slots(request).entry(key);
            let slot = slot.or_insert_with(|| store.get(&key, now).cloned());
            slot.take_if(|stored| !stored.is_alive(now));
            return work(slot);
        }
        let mut slot = store.remove(&key).filter(|stored| stored.is_alive(now));
        let result = work(&mut slot);
        if let Some(stored) = slot {
            store.insert(key, stored, now);
        }
        result
    }

    fn dry_run_slots<'a>(&self, request: &'a mut Request) -> &'a mut DryRunSlots {
        let writes = &mut request.dry_run_writes;
        let position = writes.iter().position(|(id, _)| *id == self.id);
        let position = position.unwrap_or_else(|| {
            writes.push((self.id, Box::new(DryRunSlots::default())));
            writes.len() - 1
        });
        let slots = writes[position].1.downcast_mut();
        slots.expect("only this instance writes under its id")
    }

    /// An operator meets only what its list had before, so the entry's own values never displace
    /// each other.
    fn merge(&self, entry: &Entry, context: Context, request: &mut Request) {
        for name in ListName::ALL {
            let Some(list) = request.lists.get_mut(name) else {
                continue;
            };
            let old_length = list.len();
            for change in entry.changes.iter().filter(|change| change.list == name) {
                let pair = change.pair.clone();
                if list[..old_length].iter().any(|old| old.id == pair.id) {
                    Cursor::at_end(list).apply(list, change.operator, pair);
                } else {
                    list.push(pair);
                }
            }
        }
        if self.adds_stats {
            let hits = Pair::integer(known::CACHE_ENTRY_HITS, entry.hits);
            request.lists.request.set(hits);
        }
        // What a store gives for a name that EAP has yet to prove is undone if it proves another.
        if self.is_by_name && entry.is_of_known_user && context.section.finds_users() {
            request.note_found_by(self.id);
        }
    }
}

impl Steering {
    fn take_from(control: &mut PairList) -> Self {
        let flag = |id| control.integer(id).map(|value| value != 0);
        let steering = Self {
            is_status_only: flag(known::CACHE_STATUS_ONLY).unwrap_or(false),
            is_read_only: flag(known::CACHE_READ_ONLY).unwrap_or(false),
            merges: flag(known::CACHE_MERGE).unwrap_or(true),
            ttl: control.integer(known::CACHE_TTL).map(u32::cast_signed),
        };
        control.retain(|pair| !STEERING.contains(&pair.id));
        steering
    }

    fn look_up(self, slot: &mut Slot, now: Timestamp) -> Lookup {
        let Some(mut stored) = slot.take() else {
            if self.is_status_only || self.is_read_only {
                return Lookup::Done(Code::NotFound, None);
            }
            return Lookup::NeedsEntry;
        };
        stored.value.hits = stored.value.hits.saturating_add(1);
        match self.ttl.filter(|_| !self.is_status_only) {
            Some(0) => return Lookup::Done(Code::Ok, None),
            Some(..0) => return Lookup::NeedsEntry,
            Some(ttl) => stored = stored.renewed(now, seconds(ttl)),
            None => {}
        }
        let entry = (self.merges && !self.is_status_only).then(|| stored.value.clone());
        *slot = Some(stored);
        Lookup::Done(Code::Ok, entry)
    }
}

fn seconds(ttl: i32) -> Duration {
    Duration::from_secs(ttl.unsigned_abs().into())
}
