//! Connecting to a database, and bringing our tables up to date.

use std::path::Path;
use std::time::Duration;

use radgate_pipeline::backend::create_database_file;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Database, Executor, SqliteConnection};

use super::{Sql, statements};
use crate::store::engine::VERSION;
use crate::store::{Error, Result};

/// Each takes the schema from the version of its index to the next. Add one; never change one.
const MIGRATIONS: [&str; VERSION as usize] = [include_str!("schema-1.sql")];

const POSTGRES_CONNECTIONS: u32 = 8;
/// Servers that start together take turns. The number is "radgate" in ASCII.
const POSTGRES_BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; \
                              SELECT pg_advisory_xact_lock(x'72616467617465'::bigint)";

/// A first connection to a file that only its owner can read, and the options for further ones.
pub async fn connect_sqlite(
    path: &Path,
    timeout: Duration,
) -> std::result::Result<(SqliteConnection, SqliteConnectOptions), String> {
    create_database_file(path).map_err(|cause| format!("cannot create it: {cause}"))?;
    let options = SqliteConnectOptions::new()
        .filename(path)
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
        .busy_timeout(timeout);
    // Of processes that turn a new file over to WAL together, SQLite fails all but one at once.
    loop {
        match options.connect().await {
            Ok(connection) => return Ok((connection, options)),
            Err(error) if is_busy(&error) => tokio::time::sleep(Duration::from_millis(20)).await,
            Err(error) => return Err(error.to_string()),
        }
    }
}

pub(in crate::store) async fn open_sqlite(path: &Path, timeout: Duration) -> Result<Sql> {
    let (mut connection, options) = connect_sqlite(path, timeout).await.map_err(Error::Engine)?;
    migrate::<sqlx::Sqlite>(&mut connection, "BEGIN IMMEDIATE").await?;
    connection.close().await?;
    // SQLite has one writer at a time, and a queue is fairer than its polling for the lock.
    let pool = SqlitePoolOptions::new()
        .max_connections(1)
        .test_before_acquire(false);
    Ok(Sql::Sqlite(
        pool.acquire_timeout(2 * timeout).connect_lazy_with(options),
    ))
}

fn is_busy(error: &sqlx::Error) -> bool {
    const SQLITE_BUSY: i32 = 5;
    let code = error
        .as_database_error()
        .and_then(|error| error.code()?.parse::<i32>().ok());
    code.is_some_and(|code| code & 0xff == SQLITE_BUSY)
}

pub(in crate::store) async fn open_postgres(url: &str, timeout: Duration) -> Result<Sql> {
    let options: PgConnectOptions = url.parse()?;
    // A pool would keep trying, and then report a timeout in place of the cause.
    let mut connection = options.connect().await?;
    migrate::<sqlx::Postgres>(&mut connection, POSTGRES_BEGIN).await?;
    connection.close().await?;
    // A plan is kept, and one that was made for an empty table must still suit a full one.
    let settings = format!(
        "SET enable_seqscan = off; SET enable_bitmapscan = off; SET enable_sort = off; \
         SET jit = off; SET default_transaction_isolation = 'read committed'; \
         SET statement_timeout = {0}; SET idle_in_transaction_session_timeout = {0}",
        timeout.as_millis().min(i32::MAX as u128)
    );
    let pool = PgPoolOptions::new()
        .max_connections(POSTGRES_CONNECTIONS)
        .test_before_acquire(false)
        .acquire_timeout(2 * timeout)
        .after_connect(move |connection, _| {
            let settings = AssertSqlSafe(settings.clone());
            Box::pin(async move { connection.execute(settings).await.map(drop) })
        });
    Ok(Sql::Postgres(pool.connect_lazy_with(options)))
}

/// One transaction. After an error the connection is dropped, which undoes it.
async fn migrate<D: Database>(connection: &mut D::Connection, begin: &'static str) -> Result<()>
where
    for<'c> &'c mut D::Connection: Executor<'c, Database = D>,
    for<'r> i64: sqlx::Decode<'r, D> + sqlx::Type<D>,
    usize: sqlx::ColumnIndex<D::Row>,
{
    connection.execute(begin).await?;
    connection.execute(statements::CREATE_VERSION).await?;
    let row = connection.fetch_one(statements::VERSION).await?;
    let found: i64 = sqlx::Row::try_get(&row, 0)?;
    for (version, migration) in (1..).zip(MIGRATIONS) {
        if version > found {
            connection.execute(migration).await?;
            let mark = format!("INSERT INTO radgate_state_version VALUES ({version})");
            connection.execute(AssertSqlSafe(mark)).await?;
        }
    }
    connection.execute("COMMIT").await?;
    Ok(())
}
