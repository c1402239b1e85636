//! Sends a copy of the request to each control:Replicate-To-Realm, and does not wait for answers.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use radgate_pipeline::{
    Build, Capabilities, Code, Context, Host, ListName, Module, ModuleType, Outcome, PoolId,
    Request, RunDry, Section, Start,
};
use radgate_radius::{Pair, known};
use radgate_source::Table;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::batch_thread::RateLimitedLog;

pub(crate) const TYPE: ModuleType = ModuleType::new("replicate", build)
    .seeing_outer_name()
    .finding_no_users()
    .declaring_reply_items();

/// The copies of one instance that may await an answer. It is small beside `max_requests`, which
/// they share with the requests that are proxied.
const MAX_OPEN_COPIES: usize = 1024;

struct Replicate {
    /// The live configuration, and the runtime that carries the copies.
    live: Mutex<Option<(Weak<dyn Host>, Handle)>>,
    open_copies: Arc<Semaphore>,
    error_log: Arc<Mutex<RateLimitedLog>>,
}

fn build(_name: &str, _: &Table, _: &Build) -> Option<Box<dyn Module>> {
    Some(Box::new(Replicate {
        live: Mutex::default(),
        open_copies: Arc::new(Semaphore::new(MAX_OPEN_COPIES)),
        error_log: Arc::default(),
    }))
}

impl Module for Replicate {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let mut code = Code::Noop;
        for pool in pools(context, request) {
            if self.send(pool, copy_of(request, context.section)) {
                code = Code::Ok;
            }
        }
        code.into()
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            dry_run: Some(self),
            start: Some(self),
            ..Capabilities::default()
        }
    }
}

impl RunDry for Replicate {
    fn dry_run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let count = pools(context, request).count();
        if count == 0 {
            return Code::Noop.into();
        }
        request.set_cause(format!("would send a copy to {count} of the pools"));
        Code::Ok.into()
    }
}

impl Start for Replicate {
    fn start(&self, host: &Arc<dyn Host>) {
        *self.live.lock() = Some((Arc::downgrade(host), Handle::current()));
    }
}

impl Replicate {
    /// Says whether the copy is on its way.
    fn send(&self, pool: PoolId, copy: Request) -> bool {
        let live = self.live.lock().clone();
        let Some((host, runtime)) =
            live.and_then(|(host, runtime)| Some((host.upgrade()?, runtime)))
        else {
            return false;
        };
        let Ok(permit) = self.open_copies.clone().try_acquire_owned() else {
            self.error_log.lock().log(format_args!(
                "a request is not replicated, because {MAX_OPEN_COPIES} copies await an answer"
            ));
            return false;
        };
        let error_log = self.error_log.clone();
        runtime.spawn(async move {
            if let Err(error) = host.forward(pool, &copy).await {
                let mut error_log = error_log.lock();
                error_log.log(format_args!("a replicated request got no answer: {error}"));
            }
            drop(permit);
        });
        true
    }
}

fn pools(context: Context, request: &Request) -> impl Iterator<Item = PoolId> {
    let realms = &context.pipeline.realms;
    let names = request.lists.control.all(known::REPLICATE_TO_REALM);
    names.filter_map(|name| realms.named(&name.value)?.pool_for(request.code))
}

fn copy_of(request: &Request, section: Section) -> Request {
    let list = match section {
        Section::PreProxy => ListName::ProxyRequest,
        _ => ListName::Request,
    };
    let mut attributes = request.lists.get(list).clone();
    // RFC 2865 section 2.2: the challenge was the authenticator, and the copy gets a new one.
    if attributes.has(known::CHAP_PASSWORD) && !attributes.has(known::CHAP_CHALLENGE) {
        attributes.push(Pair::new(known::CHAP_CHALLENGE, request.authenticator));
    }
    let balance_keys = request.lists.control.all(known::LOAD_BALANCE_KEY);
    let mut copy = Request::default();
    copy.code = request.code;
    copy.source = request.source;
    copy.destination = request.destination;
    copy.time = request.time;
    copy.deadline = request.deadline;
    copy.lists.control = balance_keys.cloned().collect();
    copy.lists.request.clone_from(&request.lists.request);
    copy.lists.proxy_request = Some(attributes);
    copy
}
