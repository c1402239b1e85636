//! A directory's servers: which of them are up, and the pooled connections to them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use native_tls::TlsConnector;
use parking_lot::Mutex;
use radgate_pipeline::Services;
use radgate_pipeline::backend::InUse;
use radgate_pipeline::queue::{Concurrency, Queue};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use url::Url;

use crate::connection::result_code::{OPERATIONS_ERROR, SUCCESS};
use crate::connection::{Answer, Connection, Operation, Role, Search, ServerError};
use crate::settings::{ConnectionSettings, TlsError};

const FAULT_LOG_INTERVAL: Duration = Duration::from_secs(60);

pub(crate) struct Directory {
    settings: ConnectionSettings,
    tls: Option<TlsConnector>,
    servers: Vec<Server>,
    requests: Queue,
    /// Bounds the callers that do not queue, too.
    busy: Semaphore,
    is_monitored: AtomicBool,
}

/// No server gave an answer that can be used.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Unavailable {
    #[error("all of `max_connections` were busy for {0:?}")]
    Busy(Duration),
    #[error("every server is down")]
    AllDown,
    /// The last that was tried.
    #[error("{url}: {cause}")]
    Server { url: Box<Url>, cause: ServerError },
}

struct Server {
    url: Url,
    is_down: AtomicBool,
    /// It could not serve its last search, so its answer to a bind is not to be trusted.
    lacks_entries: AtomicBool,
    fault_logged_at: Mutex<Option<Instant>>,
    /// Each with the time of its last use, the latest last.
    idle: Mutex<Vec<(Instant, Connection)>>,
}

impl Directory {
    pub(crate) fn shared(
        settings: ConnectionSettings,
        services: &Services,
    ) -> Result<Arc<Self>, TlsError> {
        let in_use = services.get::<InUse<Self>>();
        if let Some(same) = in_use.find(|directory| directory.settings == settings) {
            return Ok(same);
        }
        Ok(in_use.add(Self {
            tls: settings.connector()?,
            servers: settings.urls.iter().cloned().map(Server::new).collect(),
            requests: Queue::new(Concurrency::fixed(settings.max_connections)),
            busy: Semaphore::new(settings.max_connections),
            is_monitored: AtomicBool::new(false),
            settings,
        }))
    }

    /// Tries each server now, and again whenever it is down, so that no login has to find out.
    pub(crate) fn monitor(self: &Arc<Self>) {
        if self.is_monitored.swap(true, Ordering::Relaxed) {
            return;
        }
        for index in 0..self.servers.len() {
            let (directory, interval) = (Arc::downgrade(self), self.settings.retry_interval);
            tokio::spawn(async move {
                let mut is_first = true;
                while let Some(directory) = directory.upgrade() {
                    let server = &directory.servers[index];
                    if std::mem::take(&mut is_first) || server.is_down() {
                        directory.probe(index).await;
                    }
                    directory.close_unused(server);
                    drop(directory);
                    sleep(interval).await;
                }
            });
        }
    }

    pub(crate) fn requests(&self) -> &Queue {
        &self.requests
    }

    pub(crate) fn is_up(&self) -> bool {
        !self.servers.iter().all(Server::is_down)
    }

    pub(crate) async fn search(self: &Arc<Self>, search: Search) -> Result<Answer, Unavailable> {
        self.perform(Operation::Search(search)).await
    }

    /// Asks every server, and gives the faults of those that cannot serve the search.
    pub(crate) async fn search_each(self: &Arc<Self>, search: Search) -> Vec<Unavailable> {
        let operation = Arc::new(Operation::Search(search));
        let mut faults = Vec::new();
        for (index, server) in self.servers.iter().enumerate() {
            let (directory, asked) = (self.clone(), operation.clone());
            let attempt = async move { directory.ask(&directory.servers[index], &asked).await };
            let cause = match self.attempt(server, attempt).await {
                Ok(answer) => operation.fault_in(&answer.result),
                Err(cause) => Some(cause),
            };
            faults.extend(cause.map(|cause| Unavailable::Server {
                url: server.url.clone().into(),
                cause,
            }));
        }
        faults
    }

    /// Asks the first server that answers. If all are down all are tried, so that the first
    /// request after an outage succeeds.
    pub(crate) async fn perform(
        self: &Arc<Self>,
        operation: Operation,
    ) -> Result<Answer, Unavailable> {
        let time_limit = self.settings.timeout;
        let _permit = timeout(time_limit, self.busy.acquire())
            .await
            .map_err(|_| Unavailable::Busy(time_limit))?;
        let operation = Arc::new(operation);
        let all_are_down = !self.is_up();
        let is_bind = operation.role() == Role::Binding;
        let some_have_entries = !self.servers.iter().all(Server::lacks_entries);
        let mut failure = Unavailable::AllDown;
        for (index, server) in self.servers.iter().enumerate() {
            let cannot_bind = is_bind && server.lacks_entries() && some_have_entries;
            if (server.is_down() && !all_are_down) || cannot_bind {
                continue;
            }
            let (directory, asked) = (self.clone(), operation.clone());
            let attempt = async move { directory.ask(&directory.servers[index], &asked).await };
            let cause = match self.attempt(server, attempt).await {
                // It may be only this entry or this base that the server cannot serve, and it
                // answers at once, so it is not taken for down.
                Ok(answer) => {
                    let fault = operation.fault_in(&answer.result);
                    if !is_bind && (fault.is_some() || answer.result.rc == SUCCESS) {
                        server
                            .lacks_entries
                            .store(fault.is_some(), Ordering::Relaxed);
                    }
                    match fault {
                        Some(fault) => server.log_fault(fault),
                        None => return Ok(answer),
                    }
                }
                Err(cause) => cause,
            };
            failure = Unavailable::Server {
                url: server.url.clone().into(),
                cause,
            };
        }
        Err(failure)
    }

    /// Reads the root DSE, since a server may take connections and yet answer nothing.
    async fn probe(self: &Arc<Self>, index: usize) {
        let directory = self.clone();
        let search = Operation::Search(Search {
            base: String::new(),
            scope: ldap3::Scope::Base,
            filter: "(objectClass=*)".into(),
            attributes: vec!["1.1".into()],
            limit: 1,
            base_must_exist: false,
        });
        let attempt = async move { directory.ask(&directory.servers[index], &search).await };
        let _logged = self.attempt(&self.servers[index], attempt).await;
    }

    /// Gives the work its deadline, and records how the server did. The work is a task of its own
    /// because the library panics on some malformed results.
    async fn attempt(
        &self,
        server: &Server,
        work: impl Future<Output = Result<Answer, ServerError>> + Send + 'static,
    ) -> Result<Answer, ServerError> {
        let time_limit = self.settings.timeout;
        let outcome = match tokio::spawn(timeout(time_limit, work)).await {
            Ok(Ok(outcome)) => outcome,
            Ok(Err(_)) => Err(ServerError::Timeout(time_limit)),
            Err(_) => Err(ServerError::MalformedAnswer),
        };
        server.update_status(outcome.as_ref().err());
        outcome
    }

    async fn ask(&self, server: &Server, operation: &Operation) -> Result<Answer, ServerError> {
        let (role, time_limit) = (operation.role(), self.settings.timeout);
        self.close_unused(server);
        // The server may have closed a connection while it was idle, which is no fault.
        // Active Directory answers operationsError on one whose bind it has forgotten.
        if let Some(mut connection) = server.take_idle(role)
            && let Ok(answer) = connection.perform(operation, time_limit).await
            && answer.result.rc != OPERATIONS_ERROR
        {
            server.keep(connection);
            return Ok(answer);
        }
        let mut connection =
            Connection::open(&server.url, role, &self.settings, self.tls.as_ref()).await?;
        let answer = connection.perform(operation, time_limit).await?;
        server.keep(connection);
        Ok(answer)
    }

    /// A firewall forgets a quiet connection without telling either end.
    fn close_unused(&self, server: &Server) {
        let mut idle = server.idle.lock();
        let stale = idle.partition_point(|(used, _)| used.elapsed() >= self.settings.idle_timeout);
        idle.drain(..stale);
    }
}

impl Server {
    fn new(url: Url) -> Self {
        Self {
            url,
            is_down: AtomicBool::new(false),
            lacks_entries: AtomicBool::new(false),
            fault_logged_at: Mutex::default(),
            idle: Mutex::default(),
        }
    }

    fn is_down(&self) -> bool {
        self.is_down.load(Ordering::Relaxed)
    }

    fn lacks_entries(&self) -> bool {
        self.lacks_entries.load(Ordering::Relaxed)
    }

    fn take_idle(&self, role: Role) -> Option<Connection> {
        let mut idle = self.idle.lock();
        let latest = idle
            .iter()
            .rposition(|(_, connection)| connection.role == role)?;
        Some(idle.remove(latest).1)
    }

    fn keep(&self, connection: Connection) {
        self.idle.lock().push((Instant::now(), connection));
    }

    /// Another server's answer would hide the fault from the admin.
    fn log_fault(&self, fault: ServerError) -> ServerError {
        let mut logged_at = self.fault_logged_at.lock();
        if logged_at.is_none_or(|at| at.elapsed() >= FAULT_LOG_INTERVAL) {
            *logged_at = Some(Instant::now());
            tracing::warn!("LDAP server {} cannot serve a request: {fault}", self.url);
        }
        fault
    }

    /// Logs each change once.
    fn update_status(&self, failure: Option<&ServerError>) {
        let was_down = self.is_down.swap(failure.is_some(), Ordering::Relaxed);
        match (failure, was_down) {
            (Some(cause), false) => {
                self.idle.lock().clear();
                tracing::warn!("LDAP server {} is down: {cause}", self.url);
            }
            (None, true) => tracing::info!("LDAP server {} is up again", self.url),
            _ => {}
        }
    }
}
