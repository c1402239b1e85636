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

use crate::access::Access;
use crate::connection::result_code::{OPERATIONS_ERROR, SUCCESS};
use crate::connection::{Answer, Connection, Operation, Role, Search};

const FAULT_LOG_INTERVAL: Duration = Duration::from_secs(60);

pub(crate) struct Directory {
    access: Access,
    tls: Option<TlsConnector>,
    servers: Vec<Server>,
    requests: Queue,
    /// Bounds the callers that do not queue, too.
    busy: Semaphore,
    is_watched: AtomicBool,
}

/// No server gave an answer that can be used. This is why the last one did not.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Unavailable(pub(crate) String);

struct Server {
    url: Url,
    is_down: AtomicBool,
    /// It could not serve its last search, so its word on a password counts for nothing.
    lacks_entries: AtomicBool,
    fault_logged_at: Mutex<Option<Instant>>,
    /// Each with the time of its last use, the latest last.
    idle: Mutex<Vec<(Instant, Connection)>>,
}

impl Directory {
    pub(crate) fn shared(access: Access, services: &Services) -> Result<Arc<Self>, String> {
        let in_use = services.get::<InUse<Self>>();
        if let Some(same) = in_use.find(|directory| directory.access == access) {
            return Ok(same);
        }
        Ok(in_use.add(Self {
            tls: access.connector()?,
            servers: access.urls.iter().cloned().map(Server::new).collect(),
            requests: Queue::new(Concurrency::fixed(access.max_connections)),
            busy: Semaphore::new(access.max_connections),
            is_watched: AtomicBool::new(false),
            access,
        }))
    }

    /// Tries each server now, and again whenever it is down, so that no login has to find out.
    pub(crate) fn watch(self: &Arc<Self>) {
        if self.is_watched.swap(true, Ordering::Relaxed) {
            return;
        }
        for index in 0..self.servers.len() {
            let (directory, interval) = (Arc::downgrade(self), self.access.retry_interval);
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

    /// Asks the first server that answers. If all are down all are tried, so that the first
    /// request after an outage succeeds.
    pub(crate) async fn perform(
        self: &Arc<Self>,
        operation: Operation,
    ) -> Result<Answer, Unavailable> {
        let patience = self.access.timeout;
        let _permit = timeout(patience, self.busy.acquire()).await.map_err(|_| {
            Unavailable(format!(
                "all of `max_connections` were busy for {patience:?}"
            ))
        })?;
        let operation = Arc::new(operation);
        let all_are_down = !self.is_up();
        let is_bind = operation.role() == Role::Binding;
        let some_have_entries = !self.servers.iter().all(Server::lacks_entries);
        let mut failure = "every server is down".to_owned();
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
                        Some(fault) => server.note_fault(fault),
                        None => return Ok(answer),
                    }
                }
                Err(cause) => cause,
            };
            failure = format!("{}: {cause}", server.url);
        }
        Err(Unavailable(failure))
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

    /// Gives the work its deadline, and notes how the server did. The work is a task of its own
    /// because the library panics on some malformed results.
    async fn attempt(
        &self,
        server: &Server,
        work: impl Future<Output = Result<Answer, String>> + Send + 'static,
    ) -> Result<Answer, String> {
        let patience = self.access.timeout;
        let outcome = match tokio::spawn(timeout(patience, work)).await {
            Ok(Ok(outcome)) => outcome,
            Ok(Err(_)) => Err(format!("no answer within {patience:?}")),
            Err(_) => Err("it sent a malformed answer".to_owned()),
        };
        server.note(outcome.as_ref().err());
        outcome
    }

    async fn ask(&self, server: &Server, operation: &Operation) -> Result<Answer, String> {
        let (role, patience) = (operation.role(), self.access.timeout);
        self.close_unused(server);
        // The server may have closed a connection while it was idle, which is no fault.
        // Active Directory answers operationsError on one whose bind it has forgotten.
        if let Some(mut connection) = server.take_idle(role)
            && let Ok(answer) = connection.perform(operation, patience).await
            && answer.result.rc != OPERATIONS_ERROR
        {
            server.keep(connection);
            return Ok(answer);
        }
        let mut connection =
            Connection::open(&server.url, role, &self.access, self.tls.as_ref()).await?;
        let answer = connection.perform(operation, patience).await?;
        server.keep(connection);
        Ok(answer)
    }

    /// A firewall forgets a quiet connection without telling either end.
    fn close_unused(&self, server: &Server) {
        let mut idle = server.idle.lock();
        let stale = idle.partition_point(|(used, _)| used.elapsed() >= self.access.idle_timeout);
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
    fn note_fault(&self, fault: String) -> String {
        let mut logged_at = self.fault_logged_at.lock();
        if logged_at.is_none_or(|at| at.elapsed() >= FAULT_LOG_INTERVAL) {
            *logged_at = Some(Instant::now());
            tracing::warn!("LDAP server {} cannot serve a request: {fault}", self.url);
        }
        fault
    }

    /// Logs each change once.
    fn note(&self, failure: Option<&String>) {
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
