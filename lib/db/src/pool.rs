//! A database's connections, and doing a piece of work on one of them.
//!
//! sqlx's pool is not used. It spends a round trip on each connection that is handed back, and it
//! hides why a connection failed behind a timeout.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::connection::{Connection, Done};
use crate::error::Cause;
use crate::health::Health;
use crate::{Access, Alternatives, Error, Kind, Schema, Statement, Target};

/// Firewalls forget a quiet connection without telling either end.
const MAX_IDLE_TIME: Duration = Duration::from_secs(60);
const DEADLOCK_RETRIES: usize = 3;

#[derive(Clone, Copy)]
pub struct Options {
    /// How many calls may be under way at once, apart from those that do not wait for their turn.
    pub connections: usize,
    /// For each call.
    pub timeout: Duration,
    pub schema: Option<&'static Schema>,
    /// Whether PostgreSQL's transactions are READ COMMITTED whatever the server's default is.
    pub is_read_committed: bool,
    /// Those that each statement needs. No other client of a pooler gets them.
    pub postgres_settings: &'static [(&'static str, &'static str)],
    pub logs_outages: bool,
}

/// Whether work may be sent again when its connection breaks, not knowing if it was done.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Repeat {
    Harmless,
    Never,
}

pub(crate) struct Pool {
    pub(crate) target: Target,
    pub(crate) options: Options,
    /// Set when a server uses it. Dry runs only read.
    pub(crate) is_live: AtomicBool,
    pub(crate) health: Health,
    pub(crate) permits: Arc<Semaphore>,
    idle: Mutex<Vec<Idle>>,
    /// Each open connection holds a clone.
    open_count: Arc<()>,
}

pub(crate) struct Pooled {
    pub(crate) connection: Connection,
    _open_count: Arc<()>,
}

struct Idle {
    pooled: Pooled,
    since: Instant,
}

#[derive(Clone, Copy)]
pub(crate) enum Work<'a> {
    /// At most so many rows.
    Fetch(&'a Statement, usize),
    Commit(&'a [Alternatives]),
    CheckWritable,
}

impl Pool {
    pub(crate) fn new(target: Target, options: Options) -> Self {
        Self {
            health: Health::new(options.logs_outages.then(|| target.name())),
            permits: Semaphore::new(options.connections).into(),
            target,
            options,
            is_live: AtomicBool::new(false),
            idle: Mutex::default(),
            open_count: Arc::default(),
        }
    }

    pub(crate) async fn wait_for_turn(&self) -> OwnedSemaphorePermit {
        let permit = self.permits.clone().acquire_owned().await;
        permit.expect("the semaphore is never closed")
    }

    /// For a call that ran out of time behind others.
    pub(crate) fn busy(&self) -> Error {
        self.health.why_down().unwrap_or_else(|| {
            let Options {
                connections,
                timeout,
                ..
            } = self.options;
            let message =
                format!("all {connections} connections to the database were busy for {timeout:?}");
            Error::new(Kind::Busy, message)
        })
    }

    pub(crate) async fn perform(&self, work: Work<'_>, repeat: Repeat) -> Result<Done, Error> {
        if let Work::Commit(_) = work {
            self.health.may_write()?;
        }
        let has_written = |done: &Done| match work {
            Work::Fetch(..) => false,
            Work::Commit(_) => done.changed > 0,
            Work::CheckWritable => true,
        };
        self.watch(self.perform_on_any(work, repeat), has_written)
            .await
    }

    pub(crate) async fn begin(&self, access: Access) -> Result<Pooled, Error> {
        let beginning = async {
            if let Some(mut reused) = self.take_idle()
                && reused.connection.begin(access).await.is_ok()
            {
                return Ok(reused);
            }
            let mut fresh = Box::pin(self.connect()).await?;
            fresh.connection.begin(access).await?;
            Ok(fresh)
        };
        self.watch(beginning, |_| false).await
    }

    /// Gives work its deadline, and notes what it shows of the database's health. Work that runs
    /// out of time takes its connection with it, and so its transaction.
    pub(crate) async fn watch<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
        has_written: impl FnOnce(&T) -> bool,
    ) -> Result<T, Error> {
        let timeout = self.options.timeout;
        let outcome = tokio::time::timeout(timeout, work).await;
        let outcome = outcome.unwrap_or_else(|_| Err(Error::too_slow(timeout)));
        match &outcome {
            Ok(done) => self.health.note_answer(has_written(done)),
            Err(error) if error.kind == Kind::Unavailable => self.health.note_failure(error),
            Err(_) => self.health.note_answer(false),
        }
        outcome
    }

    pub(crate) fn give_back(&self, pooled: Pooled) {
        let since = Instant::now();
        self.idle.lock().push(Idle { pooled, since });
    }

    pub(crate) fn take_all_idle(&self) -> Vec<Pooled> {
        self.idle.lock().drain(..).map(|idle| idle.pooled).collect()
    }

    async fn perform_on_any(&self, work: Work<'_>, repeat: Repeat) -> Result<Done, Error> {
        let mut reused = self.take_idle();
        if repeat == Repeat::Never
            && let Some(pooled) = &mut reused
            && !pooled.connection.is_alive().await
        {
            reused = None;
        }
        if let Some(pooled) = reused {
            // After a failover, an old connection may lead to a server that is read-only.
            let may_repeat =
                |error: &Error| repeat == Repeat::Harmless || error.cause() == Cause::ReadOnly;
            match self.perform_on(pooled, work).await {
                Err(error) if error.kind == Kind::Unavailable && may_repeat(&error) => {}
                outcome => return outcome,
            }
        }
        // Connecting takes a large future, which most calls do not need.
        let fresh = Box::pin(self.connect()).await?;
        self.perform_on(fresh, work).await
    }

    async fn perform_on(&self, mut pooled: Pooled, work: Work<'_>) -> Result<Done, Error> {
        let mut retries = 0;
        loop {
            let outcome = work.run(&mut pooled.connection).await;
            let kind = outcome.as_ref().err().map(|error| error.kind);
            let is_usable = match (kind, work) {
                (Some(Kind::Unavailable), _) => false,
                (None, _) | (_, Work::Fetch(..)) => true,
                _ => pooled.connection.roll_back().await,
            };
            if is_usable && kind == Some(Kind::Deadlock) && retries < DEADLOCK_RETRIES {
                retries += 1;
                continue;
            }
            if is_usable {
                self.give_back(pooled);
            }
            return outcome.map_err(|error| match error.cause() {
                // A dry run is read-only by its own wish, which is no outage.
                Cause::ReadOnly if !self.is_live.load(Ordering::Relaxed) => {
                    error.of_kind(Kind::Refused)
                }
                _ => error.hiding_if(work.has_secret()),
            });
        }
    }

    fn take_idle(&self) -> Option<Pooled> {
        let mut idle = self.idle.lock();
        let stale = idle.partition_point(|idle| idle.since.elapsed() > MAX_IDLE_TIME);
        idle.drain(..stale);
        idle.pop().map(|idle| idle.pooled)
    }

    async fn connect(&self) -> Result<Pooled, Error> {
        self.health.may_connect()?;
        let may_write = self.is_live.load(Ordering::Relaxed);
        let has_others = || Arc::strong_count(&self.open_count) > 1;
        match Connection::open(&self.target, &self.options, may_write).await {
            Ok(connection) => Ok(Pooled {
                connection,
                _open_count: self.open_count.clone(),
            }),
            Err(error) if error.cause() == Cause::TooManyConnections && has_others() => {
                Err(error.of_kind(Kind::Busy))
            }
            Err(error) => {
                let error = error.of_kind(Kind::Unavailable);
                self.health.note_failure_to_connect(&error);
                Err(error)
            }
        }
    }
}

impl Work<'_> {
    async fn run(self, connection: &mut Connection) -> Result<Done, Error> {
        let mut done = Done::default();
        match self {
            Self::Fetch(statement, limit) => done = connection.run(statement, limit).await?,
            Self::Commit(work) => done.changed = connection.commit(work).await?,
            Self::CheckWritable => connection.check_writable().await?,
        }
        Ok(done)
    }

    fn has_secret(self) -> bool {
        match self {
            Self::Fetch(statement, _) => statement.has_secret,
            Self::Commit(work) => work.iter().flatten().any(|statement| statement.has_secret),
            Self::CheckWritable => false,
        }
    }
}
