//! The calls that a database takes, singly or in a transaction.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use crate::pool::{Pool, Pooled, Work};
use crate::statement::Output;
use crate::{Access, Alternatives, Dialect, Error, Options, Repeat, Row, Statement, Target};

const MAX_ROWS: usize = 100_000;

/// The future of any call may be dropped.
pub struct Database {
    pub timeout: Duration,
    pool: Arc<Pool>,
}

/// What [`Work`] borrows.
enum OwnedWork {
    Fetch(Statement, usize),
    Commit(Vec<Alternatives>),
}

/// Work that goes on in a task of its own if its caller stops waiting. Dropping it would close its
/// connection while the server works on, so an overloaded server would get ever more to do.
struct RunToEnd(Option<BoxFuture<'static, Result<Output, Error>>>);

impl Database {
    /// It contacts nothing, and only reads until [`Self::enable_writes`].
    pub fn new(target: Target, options: Options) -> Self {
        Self {
            timeout: options.timeout,
            pool: Pool::new(target, options).into(),
        }
    }

    pub fn target(&self) -> &Target {
        &self.pool.target
    }

    pub fn connections(&self) -> usize {
        self.pool.options.connections
    }

    pub fn dialect(&self) -> Dialect {
        self.pool.target.dialect()
    }

    pub fn name(&self) -> String {
        self.pool.target.name()
    }

    pub fn enable_writes(&self) {
        self.pool.writes_are_enabled.store(true, Ordering::Relaxed);
    }

    /// The same database, opened as a command that only makes dry runs would open it.
    pub fn read_only_copy(&self) -> Self {
        let options = Options {
            connections: 1,
            ..self.pool.options
        };
        Self::new(self.pool.target.clone(), options)
    }

    pub fn writes_are_enabled(&self) -> bool {
        self.pool.writes_are_enabled.load(Ordering::Relaxed)
    }

    pub fn is_up(&self) -> bool {
        self.pool.health.is_up()
    }

    /// Finds out whether an outage has begun or ended.
    pub async fn probe(&self) {
        if self.pool.health.is_read_only() {
            let _recorded = self.recheck_writes().await;
        } else {
            let _recorded = self
                .fetch(&Statement::built_in("SELECT 1", Vec::new()))
                .await;
        }
    }

    /// Fails if the database has refused a write for being read-only, and still is.
    pub async fn recheck_writes(&self) -> Result<(), Error> {
        if self.pool.health.is_read_only() {
            self.pool
                .perform(Work::CheckWritable, Repeat::Harmless)
                .await?;
        }
        Ok(())
    }

    /// Every row of a query that a request waits for.
    pub async fn fetch(&self, statement: &Statement) -> Result<Vec<Row>, Error> {
        let work = OwnedWork::Fetch(statement.clone(), MAX_ROWS + 1);
        let rows = self.run_with_permit(work, Repeat::Harmless).await?.rows;
        if rows.len() > MAX_ROWS {
            let message = format!("a query gives more than the limit of {MAX_ROWS} rows");
            return Err(Error::refused(message));
        }
        Ok(rows)
    }

    /// The first column of the first row, or nothing.
    pub async fn fetch_value(
        &self,
        statement: &Statement,
        repeat: Repeat,
    ) -> Result<Vec<u8>, Error> {
        let work = OwnedWork::Fetch(statement.clone(), 1);
        let rows = self.run_with_permit(work, repeat).await?.rows;
        Ok(rows.into_iter().flatten().next().unwrap_or_default())
    }

    /// Says how many rows the statement changed. It is never sent twice.
    pub async fn change(&self, statement: Statement) -> Result<u64, Error> {
        self.write(vec![statement], Repeat::Never).await
    }

    /// Runs the statements in one transaction, and says how many rows they changed.
    pub async fn write(&self, statements: Vec<Statement>, repeat: Repeat) -> Result<u64, Error> {
        let work = statements.into_iter().map(|statement| vec![statement]);
        Ok(self
            .run_with_permit(OwnedWork::Commit(work.collect()), repeat)
            .await?
            .changed)
    }

    /// For a writer, which has many requests behind it and so does not wait for a permit. It says
    /// how many rows have changed.
    pub async fn commit(&self, work: &[Alternatives], repeat: Repeat) -> Result<u64, Error> {
        Ok(self.pool.perform(Work::Commit(work), repeat).await?.changed)
    }

    /// Like [`Self::commit`], for a query.
    pub async fn fetch_at_once(&self, statement: &Statement) -> Result<Vec<Row>, Error> {
        let work = Work::Fetch(statement, usize::MAX);
        Ok(self.pool.perform(work, Repeat::Harmless).await?.rows)
    }

    pub async fn begin(&self, access: Access) -> Result<Transaction, Error> {
        let permit = timeout(self.timeout, self.pool.acquire()).await;
        let permit = permit.map_err(|_| self.pool.busy())?;
        let pooled = self.pool.begin(access).await?;
        Ok(Transaction::new(self.pool.clone(), pooled, permit))
    }

    pub fn too_slow(&self) -> Error {
        Error::too_slow(self.timeout)
    }

    /// Makes the next call connect afresh.
    pub fn disconnect(&self) {
        self.pool.take_all_idle();
    }

    /// Waits for the calls that are under way, and closes each connection cleanly.
    pub async fn close(self) {
        let all_permits = self.pool.permits.acquire_many(self.connections() as u32);
        let _permits = timeout(self.timeout, all_permits).await;
        for pooled in self.pool.take_all_idle() {
            let _closed = timeout(self.timeout, pooled.connection.close()).await;
        }
    }

    /// The caller waits for `timeout` in all. The work itself gets the whole of that from when it
    /// has a permit, so that a long queue is not taken for a database that is down.
    async fn run_with_permit(&self, work: OwnedWork, repeat: Repeat) -> Result<Output, Error> {
        let pool = self.pool.clone();
        let start = |permit| {
            RunToEnd(Some(Box::pin(async move {
                let _permit = permit;
                let work = match &work {
                    OwnedWork::Fetch(statement, limit) => Work::Fetch(statement, *limit),
                    OwnedWork::Commit(work) => Work::Commit(work),
                };
                pool.perform(work, repeat).await
            })))
        };
        if let Ok(permit) = self.pool.permits.clone().try_acquire_owned() {
            return start(permit).await;
        }
        let waiting = async { start(self.pool.acquire().await).await };
        let outcome = timeout(self.timeout, waiting).await;
        outcome.unwrap_or_else(|_| Err(self.pool.busy()))
    }
}

impl Future for RunToEnd {
    type Output = Result<Output, Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(work) = &mut self.0 else {
            return Poll::Pending;
        };
        let outcome = ready!(work.as_mut().poll(context));
        self.0 = None;
        Poll::Ready(outcome)
    }
}

impl Drop for RunToEnd {
    fn drop(&mut self) {
        if let Some(work) = self.0.take()
            && let Ok(runtime) = Handle::try_current()
            && !std::thread::panicking()
        {
            runtime.spawn(work);
        }
    }
}

/// Statements of which each may depend on what the one before gave. Dropping it undoes
/// what it wrote.
pub struct Transaction {
    pool: Arc<Pool>,
    /// Absent once a statement has failed, or was dropped halfway. That closes the connection.
    open: Option<Open>,
}

struct Open {
    pooled: Pooled,
    _permit: OwnedSemaphorePermit,
}

impl Transaction {
    fn new(pool: Arc<Pool>, pooled: Pooled, permit: OwnedSemaphorePermit) -> Self {
        let open = Some(Open {
            pooled,
            _permit: permit,
        });
        Self { pool, open }
    }

    pub async fn fetch(&mut self, statement: &Statement) -> Result<Vec<Row>, Error> {
        Ok(self.run(statement, usize::MAX).await?.rows)
    }

    /// Says how many rows the statement changed.
    pub async fn change(&mut self, statement: &Statement) -> Result<u64, Error> {
        Ok(self.run(statement, 0).await?.changed)
    }

    pub async fn commit(mut self) -> Result<(), Error> {
        let mut open = self.take_open()?;
        self.pool
            .with_timeout(open.pooled.connection.script("COMMIT"), |()| false)
            .await?;
        self.pool.release(open.pooled);
        Ok(())
    }

    async fn run(&mut self, statement: &Statement, limit: usize) -> Result<Output, Error> {
        let mut open = self.take_open()?;
        let running = open.pooled.connection.run(statement, limit);
        let outcome = self.pool.with_timeout(running, |_| false).await;
        // PostgreSQL would answer a later COMMIT with a silent rollback.
        if outcome.is_ok() {
            self.open = Some(open);
        }
        outcome.map_err(|error| error.hiding_if(statement.has_secret))
    }

    fn take_open(&mut self) -> Result<Open, Error> {
        let open = self.open.take();
        open.ok_or_else(|| Error::unavailable("the transaction has failed already"))
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        let (Some(open), Ok(runtime)) = (self.open.take(), Handle::try_current()) else {
            return;
        };
        runtime.spawn(roll_back(self.pool.clone(), open));
    }
}

async fn roll_back(pool: Arc<Pool>, mut open: Open) {
    let rolling_back = open.pooled.connection.roll_back();
    if tokio::time::timeout(pool.options.timeout, rolling_back).await == Ok(true) {
        pool.release(open.pooled);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::Kind;

    /// With no file and not live, its one connection has a database of its own in memory.
    fn in_memory(timeout: Duration) -> Database {
        let options = Options {
            connections: 1,
            timeout,
            schema: None,
            is_read_committed: false,
            postgres_settings: &[],
            logs_outages: false,
        };
        Database::new(Target::Sqlite("/no/such/file".into()), options)
    }

    fn statement(text: &str) -> Statement {
        Statement::built_in(text, Vec::new())
    }

    #[tokio::test]
    async fn waiting_too_long_for_a_connection_is_no_outage() {
        let database = in_memory(Duration::from_millis(10));
        let _taken = database.pool.acquire().await;
        let outcome = database.fetch(&statement("SELECT 1")).await;
        assert_eq!(outcome.expect_err("no permit").kind, Kind::Busy);
        assert!(database.is_up());
    }

    #[tokio::test]
    async fn a_dropped_call_runs_to_its_end_and_gives_its_connection_back() {
        let database = in_memory(Duration::from_secs(30));
        let create = database.change(statement("CREATE TABLE kept AS SELECT 7"));
        assert!(create.now_or_never().is_none());
        let rows = database.fetch(&statement("SELECT * FROM kept")).await;
        assert_eq!(rows.expect("the same connection"), [[b"7"]]);
    }
}
