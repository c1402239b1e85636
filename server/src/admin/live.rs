//! The running server, as the API sees it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use radgate_admin::model::{
    Backend, Certificate, Discards, Explanation, HomeServer, Lease, Lockout, Login, LoginFilter,
    NasAnswer, NewTrace, Page, Question, Readiness, Reload, Sample, Search, Session, Status, Trace,
};
use radgate_admin::{Problem, Reply, ServerHandle};
use radgate_pipeline::SlowPool;
use radgate_radius::PairList;
use radgate_rules::StoredRules;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::JoinError;
use tokio::time::timeout;

use super::history::{History, Reading};
use super::vitals::Vitals;
use super::{UdpPort, Watch, explain, metrics, rfc3339, sessions, stores};
use crate::config::Config;
use crate::engine::{Class, Server, discard_totals};

/// How many calls may work among the requests at one time.
pub(super) const TURNS: usize = 2;
const WAIT_FOR_TURN: Duration = Duration::from_secs(30);
const STOPPING: &str = "the server is stopping";

/// Where the outcome of a reload is to go.
pub(crate) type ReloadRequest = oneshot::Sender<Reload>;

pub(super) struct Running {
    pub(super) server: Arc<Server>,
    pub(super) watch: Arc<Watch>,
    pub(super) slow_pool: Arc<SlowPool>,
    pub(super) stored_rules: Arc<StoredRules>,
    pub(super) reloads: mpsc::Sender<ReloadRequest>,
    pub(super) last_reload: Mutex<Option<Reload>>,
    pub(super) udp_ports: Mutex<Vec<UdpPort>>,
    pub(super) history: Mutex<History>,
    pub(super) turns: Arc<Semaphore>,
}

impl Running {
    pub(super) fn readiness_by(&self, vitals: &Vitals) -> Readiness {
        let down = vitals.backends.iter().filter(|(_, is_up)| !**is_up);
        let mut causes: Vec<_> = down.map(|(name, _)| format!("{name} is down")).collect();
        if self.server.is_stopping() {
            causes.push(STOPPING.into());
        }
        if self.stored_rules.are_used() && self.stored_rules.current().is_none() {
            causes.push("the stored rules are not loaded".into());
        }
        Readiness {
            ready: causes.is_empty(),
            causes,
        }
    }

    /// Work that uses a module runs among the requests. A connection that it opened here would be
    /// pooled, and logins would then depend on this thread and its low priority.
    /// Only a few run at once, so that callers cannot crowd out the logins.
    fn among_requests<T, F>(&self, work: impl FnOnce(Arc<Config>) -> F) -> Reply<'_, T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Problem>> + Send + 'static,
    {
        let work = work(self.server.config.load_full());
        Box::pin(async move {
            let turn = timeout(WAIT_FOR_TURN, self.turns.clone().acquire_owned()).await;
            let Ok(Ok(turn)) = turn else {
                let message = format!("{TURNS} other calls are still at work; try again");
                return Err(Problem::Unavailable(message));
            };
            let task = self.server.runtime.spawn(async move {
                let _turn = turn;
                work.await
            });
            task.await.map_err(ended_early)?
        })
    }
}

pub(super) fn ended_early(_: JoinError) -> Problem {
    Problem::Unavailable("the work ended before its time".into())
}

impl ServerHandle for Running {
    fn metrics(&self) -> String {
        metrics::render(self)
    }

    fn readiness(&self) -> Readiness {
        self.readiness_by(&Vitals::of_modules(&self.server.config.load_full()))
    }

    fn status(&self) -> Status {
        let config = self.server.config.load_full();
        let (vitals, reading) = (Vitals::of_all(&config), Reading::take());
        let of_radius = config.listeners.iter().map(|listen| {
            let (service, transport) = (listen.service.name(), listen.transport.name());
            format!("{service} {transport} {}", listen.binding.address)
        });
        let of_admin = config
            .admin_listeners
            .iter()
            .map(|listen| format!("admin {} {}", listen.scheme(), listen.binding.address));
        let discards = discard_totals().filter(|total| total.count > 0);
        let discards = discards.map(|total| Discards {
            reason: total.reason.into(),
            remedy: total.remedy.into(),
            count: total.count,
        });
        let backends = vitals.backends.iter().map(|(name, is_up)| Backend {
            name: name.clone(),
            up: *is_up,
        });
        let mut expiries: Vec<_> = vitals.expiries.iter().collect();
        // A stapled response renews itself, and needs an admin only when that has failed.
        expiries.retain(|(what, time)| what.kind != "ocsp" || **time < jiff::Timestamp::now());
        expiries.sort_by_key(|(_, time)| **time);
        let certificates = expiries.into_iter().map(|(what, time)| Certificate {
            name: format!("{}: {} {}", what.used_by, what.kind, what.subject),
            expires_at: rfc3339(*time),
        });
        let occupancy = &self.server.occupancy;
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            started_at: rfc3339(self.server.started_at),
            readiness: self.readiness_by(&vitals),
            listeners: of_radius.chain(of_admin).collect(),
            accepts: reading.accepts,
            rejects: reading.rejects,
            accounting_records: reading.accounting_records,
            waiting: (occupancy.count(Class::Login) + occupancy.count(Class::Other)) as u64,
            discards: discards.collect(),
            backends: backends.collect(),
            certificates: certificates.collect(),
            last_reload: self.last_reload.lock().clone(),
        }
    }

    fn history(&self) -> Vec<Sample> {
        self.history.lock().samples()
    }

    fn reload(&self) -> Reply<'_, Reload> {
        Box::pin(async move {
            let (request, outcome) = oneshot::channel();
            // If it cannot be sent, it is dropped, and the outcome says so.
            drop(self.reloads.send(request).await);
            outcome
                .await
                .map_err(|_| Problem::Unavailable(STOPPING.into()))
        })
    }

    fn home_servers(&self) -> Vec<HomeServer> {
        let homes = &self.server.config.load_full().homes;
        let each = homes.conditions().map(|home| HomeServer {
            name: home.settings.name.clone(),
            service: home.service.into(),
            address: home.address.to_string(),
            transport: home.settings.transport.name().into(),
            pools: homes.pools_of(&home),
            state: home.standing.name().into(),
            outstanding: home.outstanding as u64,
        });
        each.collect()
    }

    fn logins(&self, filter: &LoginFilter) -> Result<Page<Login>, Problem> {
        self.watch.logins.page(filter)
    }

    fn login(&self, id: u64) -> Result<Login, Problem> {
        self.watch.logins.find(id)
    }

    fn traces(&self) -> Vec<Trace> {
        self.watch.traces.list()
    }

    fn start_trace(&self, trace: NewTrace) -> Result<Trace, Problem> {
        self.watch.traces.start(&trace)
    }

    fn stop_trace(&self, id: u64) -> Result<(), Problem> {
        self.watch.traces.stop(id)
    }

    fn explain(&self, question: Question) -> Reply<'_, Explanation> {
        self.among_requests(|config| explain::explain(config, question))
    }

    fn sessions(&self, search: Search) -> Reply<'_, Page<Session>> {
        Box::pin(sessions::list(&self.watch, &self.server.runtime, search))
    }

    fn session(&self, id: String) -> Reply<'_, Session> {
        let watch = self.watch.clone();
        let task = self
            .server
            .runtime
            .spawn(async move { sessions::show(&watch.sessions, &id) });
        Box::pin(async move { task.await.map_err(ended_early)? })
    }

    fn describe_attributes(&self, attributes: &str) -> Vec<String> {
        let config = self.server.config.load_full();
        let (dictionary, mut pairs) = (&config.pipeline.dictionary, PairList::new());
        match dictionary.parse_pairs(attributes.as_bytes(), &mut pairs) {
            Ok(_) => pairs.iter().map(|pair| dictionary.describe(pair)).collect(),
            Err(_) => Vec::new(),
        }
    }

    fn disconnect(&self, session: String) -> Reply<'_, NasAnswer> {
        let watch = self.watch.clone();
        self.among_requests(|config| async move {
            sessions::disconnect(&watch.sessions, &config, &session).await
        })
    }

    fn change_session(&self, session: String, attributes: String) -> Reply<'_, NasAnswer> {
        let watch = self.watch.clone();
        self.among_requests(|config| async move {
            sessions::change_session(&watch.sessions, &config, &session, &attributes).await
        })
    }

    fn leases(&self, search: Search) -> Reply<'_, Page<Lease>> {
        self.among_requests(|config| async move { stores::leases(&config, search).await })
    }

    fn release_lease(&self, pool: String, address: String) -> Reply<'_, ()> {
        self.among_requests(|config| async move {
            stores::release_lease(&config, &pool, &address).await
        })
    }

    fn lockouts(&self, search: Search) -> Reply<'_, Page<Lockout>> {
        self.among_requests(|config| async move { stores::lockouts(&config, search).await })
    }

    fn clear_lockout(&self, id: String) -> Reply<'_, String> {
        self.among_requests(|config| async move { stores::clear_lockout(&config, &id).await })
    }
}
