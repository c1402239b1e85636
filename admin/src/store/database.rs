//! Connecting when first needed, and bringing the tables up to date.

use std::time::{Duration, Instant};

use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::sqlite::SqlitePoolOptions;
use sqlx::{ConnectOptions, Connection, PgPool, SqlitePool};
use tokio::sync::Mutex;

use super::transaction::{Link, Transaction};
use crate::Settings;
use crate::error::{Error, Result};
use crate::settings::Target;

/// Each takes the schema from the version of its index to the next. Add one; never change one.
const MIGRATIONS: [&str; 1] = [include_str!("schema-1.sql")];

/// For connecting, and for each statement.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);
const CONNECTIONS: u32 = 4;
const POSTGRES_READ: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";
/// Writers take turns, as in SQLite, and one that vanishes loses its turn. The number is "radadmin"
/// in ASCII.
const POSTGRES_WRITE: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; \
                              SET LOCAL client_min_messages = warning; \
                              SET LOCAL idle_in_transaction_session_timeout = '10s'; \
                              SELECT pg_advisory_xact_lock(x'72616461646d696e'::bigint)";

pub(crate) struct Database {
    target: Target,
    max_audit_events: i64,
    /// The last attempt to connect, and when it ended.
    attempt: Mutex<Option<(std::result::Result<Pool, String>, Instant)>>,
}

#[derive(Clone)]
enum Pool {
    Sqlite(SqlitePool),
    Postgres(PgPool),
}

impl Database {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            target: settings.database.clone(),
            max_audit_events: settings.max_audit_events,
            attempt: Mutex::default(),
        }
    }

    pub(crate) async fn read(&self) -> Result<Transaction> {
        let pool = self.pool().await?;
        self.begin(&pool, "BEGIN", POSTGRES_READ).await
    }

    /// No other server or command writes until this one ends.
    pub(crate) async fn write(&self) -> Result<Transaction> {
        let pool = self.pool().await?;
        self.begin_writing(&pool).await
    }

    /// Makes the next call connect afresh.
    pub(crate) async fn disconnect(&self) {
        self.attempt.lock().await.take();
    }

    pub(crate) async fn close(self) {
        match self.attempt.into_inner() {
            Some((Ok(Pool::Sqlite(pool)), _)) => pool.close().await,
            Some((Ok(Pool::Postgres(pool)), _)) => pool.close().await,
            _ => {}
        }
    }

    async fn begin_writing(&self, pool: &Pool) -> Result<Transaction> {
        self.begin(pool, "BEGIN IMMEDIATE", POSTGRES_WRITE).await
    }

    async fn begin(
        &self,
        pool: &Pool,
        sqlite: &'static str,
        postgres: &'static str,
    ) -> Result<Transaction> {
        let pool = pool.clone();
        // In a task of its own: if it were dropped halfway, the connection could return to the
        // pool inside a transaction.
        let beginning = tokio::spawn(async move {
            match pool {
                Pool::Sqlite(pool) => pool.begin_with(sqlite).await.map(Link::Sqlite),
                Pool::Postgres(pool) => pool.begin_with(postgres).await.map(Link::Postgres),
            }
        });
        let link = in_time(async { beginning.await.map_err(|_| sqlx::Error::WorkerCrashed)? });
        Ok(Transaction::new(link.await?, self.max_audit_events))
    }

    async fn pool(&self) -> Result<Pool> {
        let mut attempt = self.attempt.lock().await;
        if let Some((pool, ended)) = &*attempt
            && (pool.is_ok() || ended.elapsed() < RECONNECT_PAUSE)
        {
            return pool.clone().map_err(Error::Database);
        }
        let pool = match in_time(self.open()).await {
            Ok(pool) => Ok(pool),
            Err(Error::Database(cause)) => Err(cause),
            Err(other) => Err(other.to_string()),
        };
        *attempt = Some((pool.clone(), Instant::now()));
        pool.map_err(Error::Database)
    }

    async fn open(&self) -> Result<Pool> {
        // A pool would keep trying, and then report a timeout in place of the cause.
        let pool = match &self.target {
            Target::Sqlite(path) => {
                let connected = radgate_state::connect_sqlite(path, TIMEOUT).await;
                let (first, options) = connected.map_err(Error::Database)?;
                first.close().await?;
                let pool = SqlitePoolOptions::new().max_connections(CONNECTIONS);
                Pool::Sqlite(pool.acquire_timeout(TIMEOUT).connect_lazy_with(options))
            }
            Target::Postgres(url) => {
                let options: PgConnectOptions = url.parse()?;
                options.connect().await?.close().await?;
                let pool = PgPoolOptions::new().max_connections(CONNECTIONS);
                Pool::Postgres(pool.acquire_timeout(TIMEOUT).connect_lazy_with(options))
            }
        };
        self.begin_writing(&pool).await?.migrate().await?;
        Ok(pool)
    }
}

impl Transaction {
    async fn migrate(mut self) -> Result<()> {
        let create = "CREATE TABLE IF NOT EXISTS radgate_admin_version (version BIGINT NOT NULL)";
        self.script(create).await?;
        let found = self.schema_version().await?;
        for (version, migration) in (1_i64..).zip(MIGRATIONS) {
            if version > found {
                self.script(migration).await?;
                let mark = "INSERT INTO radgate_admin_version VALUES ($1)";
                self.run(mark, &[version.into()]).await?;
            }
        }
        self.commit().await
    }

    /// One that is newer than this program is an error.
    pub(super) async fn schema_version(&mut self) -> Result<i64> {
        let newest = "SELECT coalesce(max(version), 0) FROM radgate_admin_version";
        let (found, known) = (self.number(newest, &[]).await?, MIGRATIONS.len() as i64);
        if found > known {
            return Err(Error::Database(format!(
                "it is from a newer radgate: its schema is version {found}, and this program \
                 knows version {known}; upgrade this server"
            )));
        }
        Ok(found)
    }
}

pub(super) async fn in_time<T, E: Into<Error>>(
    work: impl Future<Output = std::result::Result<T, E>>,
) -> Result<T> {
    match tokio::time::timeout(TIMEOUT, work).await {
        Ok(result) => result.map_err(Into::into),
        Err(_) => Err(Error::Database("no answer in time".into())),
    }
}
