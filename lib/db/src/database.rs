//! The calls that a database takes, and their turns.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::time::timeout;

use crate::connection::Done;
use crate::pool::{Pool, Work};
use crate::{
    Access, Alternatives, Dialect, Error, Options, Repeat, Row, Statement, Target, Transaction,
};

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
struct RunToEnd(Option<BoxFuture<'static, Result<Done, Error>>>);

impl Database {
    /// It contacts nothing, and only reads until [`Self::go_live`].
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

    pub fn go_live(&self) {
        self.pool.is_live.store(true, Ordering::Relaxed);
    }

    /// The same database, opened as a command that only makes dry runs would open it.
    pub fn read_only_twin(&self) -> Self {
        let options = Options {
            connections: 1,
            ..self.pool.options
        };
        Self::new(self.pool.target.clone(), options)
    }

    pub fn is_live(&self) -> bool {
        self.pool.is_live.load(Ordering::Relaxed)
    }

    pub fn is_up(&self) -> bool {
        self.pool.health.is_up()
    }

    /// Finds out whether an outage has begun or ended.
    pub async fn probe(&self) {
        if self.pool.health.is_read_only() {
            let _noted = self.recheck_writes().await;
        } else {
            let _noted = self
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
        let rows = self.in_turn(work, Repeat::Harmless).await?.rows;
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
        let rows = self.in_turn(work, repeat).await?.rows;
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
            .in_turn(OwnedWork::Commit(work.collect()), repeat)
            .await?
            .changed)
    }

    /// For a writer, which has many requests behind it and so does not wait for its turn.
    pub async fn commit(&self, work: &[Alternatives], repeat: Repeat) -> Result<(), Error> {
        self.pool
            .perform(Work::Commit(work), repeat)
            .await
            .map(drop)
    }

    /// Like [`Self::commit`], for a query.
    pub async fn fetch_at_once(&self, statement: &Statement) -> Result<Vec<Row>, Error> {
        let work = Work::Fetch(statement, usize::MAX);
        Ok(self.pool.perform(work, Repeat::Harmless).await?.rows)
    }

    pub async fn begin(&self, access: Access) -> Result<Transaction, Error> {
        let permit = timeout(self.timeout, self.pool.wait_for_turn()).await;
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

    /// Waits for the calls that are under way, and says goodbye on each connection.
    pub async fn close(self) {
        let all_turns = self.pool.permits.acquire_many(self.connections() as u32);
        let _turns = timeout(self.timeout, all_turns).await;
        for pooled in self.pool.take_all_idle() {
            let _closed = timeout(self.timeout, pooled.connection.close()).await;
        }
    }

    /// The caller waits for `timeout` in all. The work itself gets the whole of that from when its
    /// turn comes, so that a long queue is not taken for a database that is down.
    async fn in_turn(&self, work: OwnedWork, repeat: Repeat) -> Result<Done, Error> {
        let pool = self.pool.clone();
        let start = |permit| {
            RunToEnd(Some(Box::pin(async move {
                let _turn = permit;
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
        let waiting = async { start(self.pool.wait_for_turn().await).await };
        let outcome = timeout(self.timeout, waiting).await;
        outcome.unwrap_or_else(|_| Err(self.pool.busy()))
    }
}

impl Future for RunToEnd {
    type Output = Result<Done, Error>;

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
        let _taken = database.pool.wait_for_turn().await;
        let outcome = database.fetch(&statement("SELECT 1")).await;
        assert_eq!(outcome.expect_err("no turn").kind, Kind::Busy);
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
