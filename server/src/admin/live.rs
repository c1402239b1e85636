//! The running server, as the API sees it.

use std::sync::Arc;

use parking_lot::Mutex;
use radgate_admin::model::{
    Backend, Certificate, Discards, Explanation, HomeServer, Lease, Lockout, Login, LoginFilter,
    NasAnswer, NewTrace, Page, Question, Readiness, Reload, Sample, Search, Session, Status, Trace,
};
use radgate_admin::{Live, Problem, Reply};
use radgate_pipeline::SlowPool;
use tokio::sync::{mpsc, oneshot};

use super::history::{History, Reading};
use super::vitals::Vitals;
use super::{UdpPort, Watch, explain, metrics, rfc3339, sessions, stores};
use crate::config::Config;
use crate::serve::{Class, Server, discard_totals};

/// Where the outcome of a reload is to go.
pub(crate) type ReloadRequest = oneshot::Sender<Reload>;

pub(super) struct Running {
    pub(super) server: Arc<Server>,
    pub(super) watch: Arc<Watch>,
    pub(super) slow_pool: Arc<SlowPool>,
    pub(super) reloads: mpsc::Sender<ReloadRequest>,
    pub(super) last_reload: Mutex<Option<Reload>>,
    pub(super) udp_ports: Mutex<Vec<UdpPort>>,
    pub(super) history: Mutex<History>,
}

impl Running {
    pub(super) fn readiness_by(&self, vitals: &Vitals) -> Readiness {
        let down = vitals.backends.iter().filter(|(_, is_up)| !**is_up);
        let mut causes: Vec<_> = down.map(|(name, _)| format!("{name} is down")).collect();
        if self.server.is_stopping() {
            causes.push(STOPPING.into());
        }
        Readiness {
            ready: causes.is_empty(),
            causes,
        }
    }

    /// Work that uses a module runs among the requests. A connection that it opened here would be
    /// pooled, and logins would then depend on this thread and its low priority.
    pub(super) fn among_requests<T, F>(
        &self,
        work: impl FnOnce(Arc<Config>) -> F,
    ) -> Reply<'static, T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Problem>> + Send + 'static,
    {
        let task = self
            .server
            .runtime
            .spawn(work(self.server.config.load_full()));
        Box::pin(async move {
            let ended = |_| {
                Err(Problem::Unavailable(
                    "the work ended before its time".into(),
                ))
            };
            task.await.unwrap_or_else(ended)
        })
    }
}

const STOPPING: &str = "the server is stopping";

impl Live for Running {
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
        let of_admin = (config.admin_listeners.iter())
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
        Box::pin(sessions::list(&self.watch.sessions, search))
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

    fn clear_lockout(&self, id: String) -> Reply<'_, ()> {
        self.among_requests(|config| async move { stores::clear_lockout(&config, &id).await })
    }
}
