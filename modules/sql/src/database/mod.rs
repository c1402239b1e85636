//! A database's connections, deadlines and health.
//!
//! The driver's own pool is not used. It spends a round trip on each connection that is handed
//! back, and it hides why a connection failed behind a timeout.

mod connection;
mod error;
mod mysql;
mod postgres;
mod settings;
mod sqlite;
mod target;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use self::connection::Connection;
pub(crate) use self::error::{Error, Kind};
pub(crate) use self::settings::find_database;
use self::target::Target;
use crate::statement::{Alternatives, Dialect, Row, Statement};

/// After a failure to connect, calls fail at once for this long.
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);
/// Firewalls forget a quiet connection without telling either end.
const MAX_IDLE_TIME: Duration = Duration::from_secs(60);
const DEADLOCK_RETRIES: usize = 3;
const MAX_ROWS: usize = 100_000;

pub(crate) struct Database {
    target: Target,
    pub(crate) timeout: Duration,
    /// Set when a server uses it. Rehearsals only read.
    is_live: AtomicBool,
    idle: Mutex<Vec<Idle>>,
    /// One for each connection that requests may use at once.
    permits: Semaphore,
    outage: Mutex<Option<Outage>>,
}

struct Idle {
    connection: Connection,
    since: Instant,
}

struct Outage {
    cause: Error,
    next_attempt: Instant,
}

/// Whether work may be sent again when its connection breaks, not knowing if it was done.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Repeat {
    Harmless,
    Never,
}

#[derive(Clone, Copy)]
enum Work<'a> {
    Fetch(&'a Statement, usize),
    Commit(&'a [Alternatives]),
}

#[derive(Default)]
struct Done {
    rows: Vec<Row>,
    changed: u64,
}

impl Database {
    /// Contacts nothing.
    fn new(target: Target, connections: usize, timeout: Duration) -> Self {
        Self {
            target,
            timeout,
            is_live: AtomicBool::new(false),
            idle: Mutex::default(),
            permits: Semaphore::new(connections),
            outage: Mutex::default(),
        }
    }

    pub(crate) fn dialect(&self) -> Dialect {
        self.target.dialect()
    }

    pub(crate) fn name(&self) -> String {
        self.target.name()
    }

    pub(crate) fn go_live(&self) {
        self.is_live.store(true, Ordering::Relaxed);
    }

    /// The same database, opened as a command that only rehearses would open it.
    pub(crate) fn read_only_twin(&self) -> Self {
        Self::new(self.target.clone(), 1, self.timeout)
    }

    pub(crate) fn is_live(&self) -> bool {
        self.is_live.load(Ordering::Relaxed)
    }

    pub(crate) fn is_up(&self) -> bool {
        self.outage.lock().is_none()
    }

    pub(crate) async fn probe(&self) {
        let _noted = self
            .fetch(&Statement::built_in("SELECT 1", Vec::new()))
            .await;
    }

    /// Every row of a query that a request waits for.
    pub(crate) async fn fetch(&self, statement: &Statement) -> Result<Vec<Row>, Error> {
        let work = Work::Fetch(statement, MAX_ROWS + 1);
        let rows = self.in_turn(work, Repeat::Harmless).await?.rows;
        if rows.len() > MAX_ROWS {
            let message = format!("a query gives more than the limit of {MAX_ROWS} rows");
            return Err(Error::refused(message));
        }
        Ok(rows)
    }

    /// The first column of the first row, or nothing.
    pub(crate) async fn fetch_value(
        &self,
        statement: &Statement,
        repeat: Repeat,
    ) -> Result<Vec<u8>, Error> {
        let rows = self.in_turn(Work::Fetch(statement, 1), repeat).await?.rows;
        Ok(rows.into_iter().flatten().next().unwrap_or_default())
    }

    /// Says how many rows the statement changed.
    pub(crate) async fn change(&self, statement: Statement) -> Result<u64, Error> {
        let work = [vec![statement]];
        let done = self.in_turn(Work::Commit(&work), Repeat::Never).await?;
        Ok(done.changed)
    }

    /// For a writer, which has many requests behind it and so does not wait for its turn.
    pub(crate) async fn commit(&self, work: &[Alternatives], repeat: Repeat) -> Result<(), Error> {
        self.at_once(Work::Commit(work), repeat).await.map(drop)
    }

    /// Like [`Self::commit`], for a query.
    pub(crate) async fn fetch_at_once(&self, statement: &Statement) -> Result<Vec<Row>, Error> {
        let work = Work::Fetch(statement, usize::MAX);
        Ok(self.at_once(work, Repeat::Harmless).await?.rows)
    }

    pub(crate) fn too_slow(&self) -> Error {
        let message = format!("no answer from the database within {:?}", self.timeout);
        Error::new(Kind::Unavailable, message)
    }

    async fn in_turn(&self, work: Work<'_>, repeat: Repeat) -> Result<Done, Error> {
        let waiting = async {
            let _permit = self.permits.acquire().await;
            self.perform(work, repeat).await
        };
        self.within_deadline(waiting).await
    }

    async fn at_once(&self, work: Work<'_>, repeat: Repeat) -> Result<Done, Error> {
        self.within_deadline(self.perform(work, repeat)).await
    }

    /// Work that is given up takes its connection with it, and so its transaction.
    async fn within_deadline(
        &self,
        work: impl Future<Output = Result<Done, Error>>,
    ) -> Result<Done, Error> {
        let result = tokio::time::timeout(self.timeout, work).await;
        let result = result.unwrap_or_else(|_| Err(self.too_slow()));
        match &result {
            Err(error) if error.kind == Kind::Unavailable => self.note_outage(error, None),
            _ if self.outage.lock().take().is_some() => {
                log::info!("the database {} is available again", self.name());
            }
            _ => {}
        }
        result
    }

    async fn perform(&self, work: Work<'_>, repeat: Repeat) -> Result<Done, Error> {
        let mut reused = self.take_idle();
        if repeat == Repeat::Never
            && let Some(connection) = &mut reused
            && !connection.is_alive().await
        {
            reused = None;
        }
        if let Some(connection) = reused {
            match self.perform_on(connection, work).await {
                Err(error) if error.kind == Kind::Unavailable && repeat == Repeat::Harmless => {}
                result => return result,
            }
        }
        // Connecting takes a large future, which most calls do not need.
        let connection = Box::pin(self.connect()).await?;
        self.perform_on(connection, work).await
    }

    async fn perform_on(&self, mut connection: Connection, work: Work<'_>) -> Result<Done, Error> {
        let mut retries = 0;
        loop {
            let result = work.run(&mut connection).await;
            let kind = result.as_ref().err().map(|error| error.kind);
            let is_usable = match (kind, work) {
                (Some(Kind::Unavailable), _) => false,
                (Some(_), Work::Commit(_)) => connection.roll_back().await,
                _ => true,
            };
            if is_usable && kind == Some(Kind::Deadlock) && retries < DEADLOCK_RETRIES {
                retries += 1;
                continue;
            }
            if is_usable {
                self.idle.lock().push(Idle {
                    connection,
                    since: Instant::now(),
                });
            }
            return result.map_err(|error| error.hiding_if(work.has_secret()));
        }
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle.lock();
        let stale = idle.partition_point(|idle| idle.since.elapsed() > MAX_IDLE_TIME);
        idle.drain(..stale);
        idle.pop().map(|idle| idle.connection)
    }

    async fn connect(&self) -> Result<Connection, Error> {
        if let Some(outage) = &*self.outage.lock()
            && Instant::now() < outage.next_attempt
        {
            return Err(outage.cause.clone());
        }
        let opened = Connection::open(&self.target, self.is_live(), self.timeout).await;
        opened.map_err(|error| {
            let error = Error::new(Kind::Unavailable, error.to_string());
            self.note_outage(&error, Some(RECONNECT_PAUSE));
            error
        })
    }

    fn note_outage(&self, cause: &Error, pause: Option<Duration>) {
        let mut outage = self.outage.lock();
        if outage.is_none() {
            log::error!("the database {} is unavailable: {cause}", self.name());
        }
        if outage.is_none() || pause.is_some() {
            *outage = Some(Outage {
                cause: cause.clone(),
                next_attempt: Instant::now() + pause.unwrap_or_default(),
            });
        }
    }
}

impl Work<'_> {
    async fn run(self, connection: &mut Connection) -> Result<Done, Error> {
        let mut done = Done::default();
        match self {
            Self::Fetch(statement, limit) => done.rows = connection.fetch(statement, limit).await?,
            Self::Commit(work) => done.changed = connection.commit(work).await?,
        }
        Ok(done)
    }

    fn has_secret(self) -> bool {
        match self {
            Self::Fetch(statement, _) => statement.has_secret,
            Self::Commit(work) => work.iter().flatten().any(|statement| statement.has_secret),
        }
    }
}
