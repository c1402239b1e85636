//! A database's connections, and doing a piece of work on one of them.
//!
//! sqlx's pool is not used. It spends a round trip on each connection that is handed back, and it
//! hides why a connection failed behind a timeout.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::connection::Connection;
use crate::error::Cause;
use crate::statement::Output;
use crate::{Access, Alternatives, Error, Kind, Options, Repeat, Statement, Target};

/// Firewalls forget a quiet connection without telling either end.
const MAX_IDLE_TIME: Duration = Duration::from_secs(60);
/// After a failure to connect, or a write to a read-only server, the same fails at once for this
/// long.
const RETRY_PAUSE: Duration = Duration::from_millis(250);
const DEADLOCK_RETRIES: usize = 3;

pub(crate) struct Pool {
    pub(crate) target: Target,
    pub(crate) options: Options,
    /// Set when a server uses it. Dry runs only read.
    pub(crate) writes_are_enabled: AtomicBool,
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
            writes_are_enabled: AtomicBool::new(false),
            idle: Mutex::default(),
            open_count: Arc::default(),
        }
    }

    pub(crate) async fn acquire(&self) -> OwnedSemaphorePermit {
        let permit = self.permits.clone().acquire_owned().await;
        permit.expect("the semaphore is never closed")
    }

    /// For a call that ran out of time behind others.
    pub(crate) fn busy(&self) -> Error {
        self.health.outage_cause().unwrap_or_else(|| {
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

    pub(crate) async fn perform(&self, work: Work<'_>, repeat: Repeat) -> Result<Output, Error> {
        if let Work::Commit(_) = work {
            self.health.may_write()?;
        }
        let has_written = |output: &Output| match work {
            Work::Fetch(..) => false,
            Work::Commit(_) => output.changed > 0,
            Work::CheckWritable => true,
        };
        self.with_timeout(self.perform_on_any(work, repeat), has_written)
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
        self.with_timeout(beginning, |_| false).await
    }

    /// Gives work its deadline, and records what it shows of the database's health. Work that runs
    /// out of time takes its connection with it, and so its transaction.
    pub(crate) async fn with_timeout<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
        has_written: impl FnOnce(&T) -> bool,
    ) -> Result<T, Error> {
        let timeout = self.options.timeout;
        let outcome = tokio::time::timeout(timeout, work).await;
        let outcome = outcome.unwrap_or_else(|_| Err(Error::too_slow(timeout)));
        match &outcome {
            Ok(output) => self.health.record_answer(has_written(output)),
            Err(error) if error.kind == Kind::Unavailable => self.health.record_failure(error),
            Err(_) => self.health.record_answer(false),
        }
        outcome
    }

    pub(crate) fn release(&self, pooled: Pooled) {
        let since = Instant::now();
        self.idle.lock().push(Idle { pooled, since });
    }

    pub(crate) fn take_all_idle(&self) -> Vec<Pooled> {
        self.idle.lock().drain(..).map(|idle| idle.pooled).collect()
    }

    async fn perform_on_any(&self, work: Work<'_>, repeat: Repeat) -> Result<Output, Error> {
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

    async fn perform_on(&self, mut pooled: Pooled, work: Work<'_>) -> Result<Output, Error> {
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
                self.release(pooled);
            }
            return outcome.map_err(|error| match error.cause() {
                // A dry run is read-only on purpose, which is no outage.
                Cause::ReadOnly if !self.writes_are_enabled.load(Ordering::Relaxed) => {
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
        let may_write = self.writes_are_enabled.load(Ordering::Relaxed);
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
                self.health.record_failure_to_connect(&error);
                Err(error)
            }
        }
    }
}

impl Work<'_> {
    async fn run(self, connection: &mut Connection) -> Result<Output, Error> {
        let mut output = Output::default();
        match self {
            Self::Fetch(statement, limit) => output = connection.run(statement, limit).await?,
            Self::Commit(work) => output.changed = connection.commit(work).await?,
            Self::CheckWritable => connection.check_writable().await?,
        }
        Ok(output)
    }

    fn has_secret(self) -> bool {
        match self {
            Self::Fetch(statement, _) => statement.has_secret,
            Self::Commit(work) => work.iter().flatten().any(|statement| statement.has_secret),
            Self::CheckWritable => false,
        }
    }
}

/// Whether a database is in an outage. The log gets one line for its start and one for its end.
pub(crate) struct Health {
    /// Absent if the caller does its own logging.
    logged_as: Option<String>,
    outage: Mutex<Outage>,
}

/// It lasts while either is there.
#[derive(Default)]
struct Outage {
    /// Any answer ends this.
    down: Option<Failure>,
    /// Only a write that works ends this.
    read_only: Option<Failure>,
}

struct Failure {
    cause: Error,
    next_attempt: Instant,
}

impl Health {
    pub(crate) fn new(logged_as: Option<String>) -> Self {
        let outage = Mutex::default();
        Self { logged_as, outage }
    }

    pub(crate) fn is_up(&self) -> bool {
        self.outage.lock().is_over()
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.outage.lock().read_only.is_some()
    }

    /// Why nothing gets an answer, if that is so.
    pub(crate) fn outage_cause(&self) -> Option<Error> {
        let outage = self.outage.lock();
        outage.down.as_ref().map(|failure| failure.cause.clone())
    }

    pub(crate) fn may_connect(&self) -> Result<(), Error> {
        Failure::allows_attempt(self.outage.lock().down.as_ref())
    }

    pub(crate) fn may_write(&self) -> Result<(), Error> {
        Failure::allows_attempt(self.outage.lock().read_only.as_ref())
    }

    pub(crate) fn record_answer(&self, has_written: bool) {
        let mut outage = self.outage.lock();
        if outage.is_over() {
            return;
        }
        outage.down = None;
        if has_written {
            outage.read_only = None;
        }
        if outage.is_over()
            && let Some(name) = &self.logged_as
        {
            tracing::info!("the database {name} is available again");
        }
    }

    pub(crate) fn record_failure(&self, cause: &Error) {
        if cause.cause() == Cause::ReadOnly {
            self.record(cause, RETRY_PAUSE, |outage| &mut outage.read_only);
        } else {
            self.record(cause, Duration::ZERO, |outage| &mut outage.down);
        }
    }

    pub(crate) fn record_failure_to_connect(&self, cause: &Error) {
        self.record(cause, RETRY_PAUSE, |outage| &mut outage.down);
    }

    fn record(
        &self,
        cause: &Error,
        pause: Duration,
        part: fn(&mut Outage) -> &mut Option<Failure>,
    ) {
        let mut outage = self.outage.lock();
        if outage.is_over()
            && let Some(name) = &self.logged_as
        {
            tracing::error!("the database {name} is unavailable: {cause}");
        }
        let failure = part(&mut outage);
        // A call that failed because of the pause must not prolong it.
        if Failure::allows_attempt(failure.as_ref()).is_ok() {
            *failure = Some(Failure {
                cause: cause.clone(),
                next_attempt: Instant::now() + pause,
            });
        }
    }
}

impl Outage {
    fn is_over(&self) -> bool {
        self.down.is_none() && self.read_only.is_none()
    }
}

impl Failure {
    fn allows_attempt(failure: Option<&Self>) -> Result<(), Error> {
        match failure {
            Some(failure) if Instant::now() < failure.next_attempt => Err(failure.cause.clone()),
            _ => Ok(()),
        }
    }
}
