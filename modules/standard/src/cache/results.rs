//! Remembers what a slow module did.
//!
//! The module is shown only those attributes of the request that are in the key, and the key also
//! covers the other lists. So an entry is never used where the module could have told a difference.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use radgate_pipeline::{
    Build, Capabilities, Code, Context, ControlFlow, ListName, Module, ModuleId, Outcome,
    Reference, Request, Section,
};
use radgate_radius::{AttributeId, Pair, PairList, known};
use radgate_source::{Location, Setting, Table};
use sha2::{Digest, Sha256};

use super::store::{Key, Store, Stored, size_of_pair};

const ALWAYS_IN_KEY: [AttributeId; 3] = [
    known::USER_NAME,
    known::STRIPPED_USER_NAME,
    known::USER_PASSWORD,
];
/// Each proves something only once, or only for one challenge.
const NEVER_IN_KEY: [AttributeId; 5] = [
    known::CHAP_PASSWORD,
    known::MS_CHAP_RESPONSE,
    known::MS_CHAP2_RESPONSE,
    known::EAP_MESSAGE,
    known::STATE,
];

struct Cache {
    module: ModuleId,
    named_at: Location,
    auth_type: Option<u32>,
    key: Vec<AttributeId>,
    salt: [u8; 32],
    ttl: Duration,
    store: Mutex<Store<Arc<Effect>>>,
}

/// The code and the lists after the module ran. `request` has only what it saw and what it added.
struct Effect {
    code: Code,
    finds_user: bool,
    name_as_typed: Option<Vec<u8>>,
    request: PairList,
    reply: PairList,
    control: PairList,
}

pub(super) fn build(
    setting: Setting,
    ttl: Duration,
    table: &Table,
    build: &Build,
) -> Option<Box<dyn Module>> {
    // The module must add to the groups that others have found, and not replace them.
    let mut key = [&ALWAYS_IN_KEY, known::MEMBERSHIPS].concat();
    key.extend(
        table
            .list("key")
            .into_iter()
            .filter_map(|name| key_attribute(name, build)),
    );
    let store = Mutex::new(Store::load(table));
    let (name, named_at) = (setting.string()?, setting.location());
    let module = build.module(name, &named_at)?;
    if build.instances.type_name(module) == Some("sql") {
        setting.error("sql cannot be cached: a check item may compare any attribute, and a cache would hide it");
    }
    Some(Box::new(Cache {
        module,
        named_at,
        auth_type: build.auth_type_of(name),
        key,
        salt: rand::random(),
        ttl,
        store,
    }))
}

fn key_attribute(name: Setting, build: &Build) -> Option<AttributeId> {
    let attribute = build.attribute(name.string()?, &name.location())?;
    let id = attribute.id;
    if NEVER_IN_KEY.contains(&id) {
        name.error(format!(
            "{} is good for one login only, so it cannot be in a key",
            attribute.name
        ));
    } else if Reference::new(ListName::Request, attribute, None).is_virtual() {
        name.error(
            "a key takes only attributes of the request list; the client is always part of it",
        );
    }
    Some(id)
}

/// A challenge's State belongs to one conversation.
fn is_challenge(request: &Request) -> bool {
    request.lists.reply.has(known::STATE)
}

impl Module for Cache {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let is_cached = match context.section {
            Section::Authorize => true,
            Section::Authenticate => request.lists.request.has(known::USER_PASSWORD),
            _ => false,
        };
        if !is_cached {
            return context.run_module(self.module, request);
        }
        let key = self.key_of(context, request);
        let cached = self.store.lock().get(&key, Timestamp::now()).cloned();
        if let Some(Stored { value: effect, .. }) = cached {
            request.set_cause("remembered");
            return self.apply(&effect, request).into();
        }
        Outcome::wait(async move {
            let effect = self.run_and_record(context, request).await;
            let code = self.apply(&effect, request);
            if matches!(code, Code::Ok | Code::Updated)
                && !is_challenge(request)
                && request.dry_run.is_none()
            {
                let (now, mut store) = (Timestamp::now(), self.store.lock());
                // Of two requests that missed together, the first to finish is remembered.
                if store.get(&key, now).is_none() {
                    let size = effect.size();
                    let stored = Stored::new(Arc::new(effect), size, now, self.ttl);
                    store.insert(key, stored, now);
                }
            }
            code
        })
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            // The Auth-Type that picks the module picks its cache too.
            auth_type: self.auth_type,
            control_flow: Some(self),
            ..Capabilities::default()
        }
    }
}

impl ControlFlow for Cache {
    fn calls(&self, section: Section) -> Vec<(ModuleId, Section, Location)> {
        vec![(self.module, section, self.named_at.clone())]
    }
}

impl Cache {
    fn is_in_key(&self, pair: &Pair) -> bool {
        self.key.contains(&pair.id)
    }

    fn key_of(&self, context: Context, request: &Request) -> Key {
        let mut digest = Sha256Hasher(Sha256::new_with_prefix(self.salt));
        let lists = &request.lists;
        let visible: Vec<_> = lists
            .request
            .iter()
            .filter(|pair| self.is_in_key(pair))
            .collect();
        (
            context.section,
            context.site,
            &request.client_name,
            request.source.ip(),
            request.is_inner(),
        )
            .hash(&mut digest);
        for list in [
            visible,
            lists.control.iter().collect(),
            lists.reply.iter().collect(),
            lists.session_state.iter().collect(),
        ] {
            list.len().hash(&mut digest);
            for pair in list {
                (
                    pair.id,
                    pair.id.is_malformed(),
                    pair.tag,
                    pair.value.as_slice(),
                )
                    .hash(&mut digest);
            }
        }
        digest.0.finalize().into()
    }

    /// Runs the module on the part of the request that is in the key.
    async fn run_and_record(&self, context: Context<'_>, request: &mut Request) -> Effect {
        let visible = request
            .lists
            .request
            .iter()
            .filter(|pair| self.is_in_key(pair));
        let visible = visible.cloned().collect();
        let whole = std::mem::replace(&mut request.lists.request, visible);
        let outer = request.lists.outer.as_mut().map(std::mem::take);
        request.trace_changes(context.dictionary(), None);
        let code = context.run_module(self.module, request).await;
        request.lists.outer = outer;
        // No offered password is to stay in memory.
        request.lists.request.remove_all(known::USER_PASSWORD);
        Effect {
            code,
            finds_user: request.found_by.contains(&self.module),
            name_as_typed: request.name_as_typed().map(Vec::from),
            request: std::mem::replace(&mut request.lists.request, whole),
            reply: request.lists.reply.clone(),
            control: request.lists.control.clone(),
        }
    }

    fn apply(&self, effect: &Effect, request: &mut Request) -> Code {
        if effect.finds_user {
            request.note_found_by(self.module);
        }
        if let Some(name) = &effect.name_as_typed {
            request.note_name_as_typed(name);
        }
        let lists = &mut request.lists;
        lists.reply.clone_from(&effect.reply);
        lists.control.clone_from(&effect.control);
        // What the module has set replaces what the request had, and the rest stays in its place.
        let mut added = effect.request.clone();
        lists
            .request
            .retain(|pair| match added.iter().position(|other| other == pair) {
                Some(unchanged) => {
                    added.remove(unchanged);
                    true
                }
                None if pair.id == known::USER_PASSWORD => true,
                None => !self.is_in_key(pair) && !effect.request.has(pair.id),
            });
        lists.request.append(&mut added);
        effect.code
    }
}

impl Effect {
    fn size(&self) -> usize {
        let lists = [&self.request, &self.reply, &self.control];
        let pairs = lists.into_iter().flat_map(|list| list.iter());
        pairs.map(size_of_pair).sum()
    }
}

/// Feeds what `Hash` writes, which is free of ambiguity, to a digest that resists collisions.
struct Sha256Hasher(Sha256);

impl Hasher for Sha256Hasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        let digest = self.0.clone().finalize();
        digest[..8]
            .iter()
            .fold(0, |number, &byte| number << 8 | u64::from(byte))
    }
}
