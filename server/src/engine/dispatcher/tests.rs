//! The dispatcher without a socket, on tokio's paused clock and with counters of its own.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use radgate_pipeline::{Code, Context, Module, ModuleType, Outcome, Request, Services};
use radgate_radius::{Packet, PacketCode, Pair, SharedSecret, known};
use tokio::runtime::Handle;
use tokio::time::sleep;

use super::Dispatcher;
use crate::config::Config;
use crate::engine::{Clock, RunningConfig, Server};
use crate::net::datagram::{AddressPair, Reply};
use crate::net::outgoing::{BUILT_IN, Outgoing};
use crate::net::transport::ReplySink;
use crate::telemetry::Counters;
use crate::telemetry::counters::{Class, DropCounter, Ending, Kind};

const SECRET: &str = "secret-of-the-test-nas";
const ACCEPT: PacketCode = PacketCode::ACCESS_ACCEPT;
const REJECT: PacketCode = PacketCode::ACCESS_REJECT;
const STORED: PacketCode = PacketCode::ACCOUNTING_RESPONSE;
const MOMENT: Duration = Duration::from_millis(10);
/// How long the backend of [`Scripted`] takes.
const WAIT: Duration = Duration::from_secs(3);

const PAUSED_CLOCK: Clock = Clock {
    instant: || tokio::time::Instant::now().into_std(),
    time: || Timestamp::UNIX_EPOCH,
};

/// Does what the words of User-Name say, in order, and replies with its `greeting`.
struct Scripted {
    greeting: String,
    runs: Arc<Runs>,
}

/// The names that [`Scripted`] has run for.
#[derive(Default)]
struct Runs(Mutex<Vec<String>>);

const SCRIPTED: ModuleType = ModuleType::new("scripted", |_, table, build| {
    let greeting = table.require("greeting")?.string()?.to_owned();
    let runs = build.services.get();
    Some(Box::new(Scripted { greeting, runs }))
});

impl Module for Scripted {
    fn run<'a>(&'a self, _: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let name = request.lists.request.value(known::USER_NAME).unwrap();
        let name = String::from_utf8(name.to_vec()).unwrap();
        self.runs.0.lock().push(name.clone());
        Outcome::wait(async move {
            for word in name.split(' ') {
                match word {
                    "wait" => sleep(WAIT).await,
                    "hang" => std::future::pending().await,
                    "panic" => panic!("a module with a bug"),
                    "reject" => return Code::Reject,
                    _ => {}
                }
            }
            let (accept, greeting) = (known::auth_type::ACCEPT, &*self.greeting);
            request
                .lists
                .control
                .set(Pair::integer(known::AUTH_TYPE, accept));
            request
                .lists
                .reply
                .push(Pair::new(known::REPLY_MESSAGE, greeting));
            Code::Ok
        })
    }
}

#[derive(Default)]
struct SentReplies(Mutex<Vec<Vec<u8>>>);

impl ReplySink for SentReplies {
    fn send(&self, replies: &[Reply], _: &mut dyn FnMut(&Reply, io::Error)) {
        let each = replies.iter().map(|reply| reply.bytes.clone());
        self.0.lock().extend(each);
    }
}

struct SimulatedNas {
    dispatcher: Dispatcher,
    server: Arc<Server>,
    services: Services,
    sent: Arc<SentReplies>,
}

impl SimulatedNas {
    /// `settings` are lines of `[server]`.
    fn new(settings: &str) -> Self {
        let services = Services::default();
        let running = RunningConfig::new(load(settings, "first", &services), None, None, false);
        let counters = Box::leak(Box::new(Counters::new()));
        let server = Server::new(running.clone(), Handle::current(), PAUSED_CLOCK, counters);
        let (listen, sent) = (&running.config.listeners[0], Arc::<SentReplies>::default());
        let dispatcher = Dispatcher::new(
            server.clone(),
            running.clone(),
            listen,
            sent.clone(),
            Arc::default(),
        );
        Self {
            dispatcher,
            server,
            services,
            sent,
        }
    }

    fn reload(&self, greeting: &str) {
        let (config, previous) = (
            load("", greeting, &self.services),
            self.server.running.load(),
        );
        let running = RunningConfig::new(config, Some(&previous), None, false);
        self.server.running.store(running);
    }

    /// They arrive as one batch.
    fn send(&mut self, requests: &[&Outgoing]) {
        let (peer, local) = (SocketAddr::from(([192, 0, 2, 1], 1024)), None);
        let addresses = AddressPair { peer, local };
        let datagrams = requests.iter().map(|request| (request.bytes(), addresses));
        self.dispatcher.handle_datagrams(datagrams);
    }

    /// The identifier and the code of each reply since the last call.
    fn replies(&self) -> Vec<(u8, PacketCode)> {
        let describe = |bytes: Vec<u8>| {
            let reply = Packet::parse(&bytes).unwrap();
            (reply.identifier(), reply.code())
        };
        self.sent.0.lock().drain(..).map(describe).collect()
    }

    /// The one reply since the last call, which has to be a genuine answer to `request`.
    fn reply_to(&self, request: &Outgoing) -> Vec<u8> {
        let [reply] = std::mem::take(&mut *self.sent.0.lock()).try_into().unwrap();
        assert_eq!(request.check_reply(&reply, &secret()), Ok(()));
        reply
    }

    fn runs(&self) -> Vec<String> {
        self.services.get::<Runs>().0.lock().clone()
    }

    fn discards(&self) -> Vec<(&'static str, u64)> {
        let totals = self.server.counters.discards.totals();
        let counted = totals.filter(|total| total.count > 0);
        counted.map(|total| (total.reason, total.count)).collect()
    }
}

fn load(settings: &str, greeting: &str, services: &Services) -> Config {
    let directory = tempfile::tempdir().unwrap();
    let text = format!(
        "listen = [{{ type = 'auth+acct', address = '127.0.0.1:1812' }}]
         clients.nas = {{ address = '192.0.2.1', secret = '{SECRET}' }}
         sections = {{ authorize = ['scripted'], accounting = ['scripted'] }}
         modules.scripted.greeting = '{greeting}'
         [server]
         {settings}"
    );
    std::fs::write(directory.path().join("radiusd.toml"), text).unwrap();
    let loaded = Config::load_with_types(directory.path(), &[SCRIPTED], services);
    let diagnostics: Vec<_> = loaded.diagnostics.iter().map(ToString::to_string).collect();
    loaded.config.unwrap_or_else(|| panic!("{diagnostics:?}"))
}

fn secret() -> SharedSecret {
    SharedSecret::new(SECRET.as_bytes())
}

fn login(identifier: u8, name: &str) -> Outgoing {
    let attributes = [
        Pair::new(known::USER_NAME, name),
        Pair::new(known::USER_PASSWORD, "any"),
    ];
    let code = PacketCode::ACCESS_REQUEST;
    Outgoing::new(code, identifier, &attributes, &secret(), &BUILT_IN).unwrap()
}

fn record(identifier: u8, name: &str) -> Outgoing {
    let (code, attributes) = (
        PacketCode::ACCOUNTING_REQUEST,
        [Pair::new(known::USER_NAME, name)],
    );
    Outgoing::new(code, identifier, &attributes, &secret(), &BUILT_IN).unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_retransmission_gets_the_cached_reply_until_that_expires() {
    let (mut nas, request) = (SimulatedNas::new(""), login(1, "ann"));
    nas.send(&[&request]);
    let first = nas.reply_to(&request);

    sleep(Duration::from_secs(9)).await;
    nas.send(&[&request]);
    assert_eq!(nas.reply_to(&request), first);
    assert_eq!(nas.runs(), ["ann"]);
    let counters = nas.server.counters;
    assert_eq!(counters.served(Kind::Auth, Ending::Accept), 1);
    assert_eq!(counters.dropped(Kind::Auth, DropCounter::Duplicate), 1);

    sleep(Duration::from_secs(12)).await;
    nas.send(&[&request]);
    assert_eq!(nas.runs(), ["ann", "ann"]);
}

#[tokio::test(start_paused = true)]
async fn a_copy_of_a_request_that_still_waits_is_dropped() {
    let (mut nas, request) = (SimulatedNas::new(""), login(1, "wait"));
    nas.send(&[&request, &request]);
    sleep(WAIT / 2).await;
    nas.send(&[&request]);
    assert_eq!(nas.replies(), []);

    sleep(WAIT).await;
    assert_eq!(nas.replies(), [(1, ACCEPT)]);
    assert_eq!(nas.runs(), ["wait"]);
    assert_eq!(nas.discards(), [("duplicate", 2)]);
}

#[tokio::test(start_paused = true)]
async fn a_late_reply_is_dropped_once_its_identifier_has_been_used_again() {
    let (mut nas, newer) = (SimulatedNas::new(""), login(1, "ann"));
    nas.send(&[&login(1, "wait"), &login(2, "wait")]);
    nas.send(&[&newer]);
    let cached = nas.reply_to(&newer);

    sleep(WAIT + MOMENT).await;
    assert_eq!(nas.replies(), [(2, ACCEPT)]);
    assert_eq!(nas.discards(), [("superseded", 1)]);
    nas.send(&[&newer]);
    assert_eq!(nas.reply_to(&newer), cached);
}

#[tokio::test(start_paused = true)]
async fn after_its_deadline_a_record_may_run_again_and_a_login_may_not() {
    let mut nas = SimulatedNas::new("max_request_time = '5s'");
    let requests = [&login(1, "hang login"), &record(2, "hang record")];
    nas.send(&requests);
    sleep(Duration::from_secs(5) - MOMENT).await;
    assert_eq!(nas.server.counters.pending.total(), 2);

    sleep(2 * MOMENT).await;
    assert_eq!(nas.server.counters.pending.total(), 0);
    assert_eq!(nas.server.counters.served(Kind::Auth, Ending::NoReply), 1);
    nas.send(&requests);
    assert_eq!(nas.runs(), ["hang login", "hang record", "hang record"]);
    assert_eq!(nas.discards(), [("deadline", 2), ("unanswered", 1)]);
    assert_eq!(nas.replies(), []);
}

#[tokio::test(start_paused = true)]
async fn a_request_keeps_its_configuration_through_a_reload() {
    let (mut nas, before, after) = (SimulatedNas::new(""), login(1, "wait"), login(2, "ann"));
    nas.send(&[&before]);
    nas.reload("second");
    nas.send(&[&after, &before]);
    assert!(nas.reply_to(&after).ends_with(b"second"));

    sleep(WAIT + MOMENT).await;
    let reply = nas.reply_to(&before);
    assert!(reply.ends_with(b"first"));
    // The cached replies outlive the reload too.
    nas.send(&[&before]);
    assert_eq!(nas.reply_to(&before), reply);
    assert_eq!(nas.runs(), ["wait", "ann"]);
}

#[tokio::test(start_paused = true)]
async fn a_full_server_sheds_only_what_would_wait_and_rejects_nobody() {
    let (mut nas, shed) = (SimulatedNas::new("max_requests = 2"), login(3, "wait"));
    nas.send(&[
        &login(1, "wait"),
        &login(2, "wait"),
        &shed,
        &login(4, "ann"),
    ]);
    nas.send(&[&record(5, "ann")]);
    assert_eq!(nas.replies(), [(4, ACCEPT), (5, STORED)]);
    assert_eq!(nas.discards(), [("overloaded", 1)]);

    sleep(WAIT + MOMENT).await;
    assert_eq!(nas.replies(), [(1, ACCEPT), (2, ACCEPT)]);
    nas.send(&[&shed]);
    sleep(WAIT + MOMENT).await;
    assert_eq!(nas.replies(), [(3, ACCEPT)]);
}

#[tokio::test(start_paused = true)]
async fn a_record_beyond_the_limit_is_shed_before_it_runs() {
    let mut nas = SimulatedNas::new("max_requests = 1");
    nas.send(&[&record(1, "wait"), &record(2, "ann")]);
    assert_eq!(nas.runs(), ["wait"]);
    assert_eq!(
        nas.server
            .counters
            .dropped(Kind::Acct, DropCounter::Dropped),
        1
    );
    assert_eq!(nas.replies(), []);
}

#[tokio::test(start_paused = true)]
async fn rejects_wait_for_their_delay_and_take_no_room_from_logins() {
    let mut nas = SimulatedNas::new("max_requests = 1\nreject_delay = '1s'");
    nas.send(&[&login(1, "reject"), &login(2, "reject"), &login(3, "wait")]);
    assert_eq!(nas.server.counters.pending.count(Class::DelayedReject), 1);
    assert_eq!(nas.discards(), [("overloaded", 1)]);
    sleep(Duration::from_secs(1) - MOMENT).await;
    assert_eq!(nas.replies(), []);

    sleep(2 * MOMENT).await;
    assert_eq!(nas.replies(), [(1, REJECT)]);
    sleep(WAIT).await;
    assert_eq!(nas.replies(), [(3, ACCEPT)]);
}

#[tokio::test(start_paused = true)]
async fn a_panic_costs_only_its_own_request() {
    let mut nas = SimulatedNas::new("");
    nas.send(&[
        &record(1, "panic"),
        &record(2, "wait panic"),
        &record(3, "ann"),
        &record(4, "wait"),
    ]);
    sleep(WAIT + MOMENT).await;
    assert_eq!(nas.replies(), [(3, STORED), (4, STORED)]);
    assert_eq!(nas.discards(), [("internal-error", 2)]);
    assert_eq!(nas.server.counters.pending.total(), 0);
}
