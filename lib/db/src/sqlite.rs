//! A connection to an SQLite file.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use radgate_pipeline::backend::create_database_file;
use sqlx::sqlite::{SqliteConnectOptions, SqliteSynchronous};
use sqlx::{AssertSqlSafe, ConnectOptions, Executor, Row, SqliteConnection};

use crate::connection::Done;
use crate::error::Cause;
use crate::{Error, Value};

const LOCK_RETRY_PAUSE: Duration = Duration::from_millis(20);

pub(crate) async fn open(
    path: &Path,
    may_write: bool,
    timeout: Duration,
) -> Result<SqliteConnection, Error> {
    if may_write {
        create_database_file(path)
            .map_err(|cause| Error::unavailable(format!("cannot create it: {cause}")))?;
    }
    let options = SqliteConnectOptions::new()
        .filename(path)
        .read_only(!may_write)
        .synchronous(SqliteSynchronous::Full)
        .busy_timeout(timeout)
        .disable_statement_logging();
    Ok(options.connect().await?)
}

pub(crate) async fn open_in_memory() -> Result<SqliteConnection, Error> {
    let options = SqliteConnectOptions::new().in_memory(true);
    Ok(options.disable_statement_logging().connect().await?)
}

/// So that readers and the writer do not wait for each other.
pub(crate) async fn use_write_ahead_log(connection: &mut SqliteConnection) -> Result<(), Error> {
    loop {
        let outcome = connection.execute("PRAGMA journal_mode = WAL").await;
        match outcome.map_err(Error::from) {
            // Of processes that turn a new file over together, SQLite fails all but one at once.
            Err(error) if error.cause() == Cause::Locked => {
                tokio::time::sleep(LOCK_RETRY_PAUSE).await;
            }
            Err(error) if error.cause() != Cause::ReadOnly => return Err(error),
            _ => return Ok(()),
        }
    }
}

pub(crate) async fn run(
    connection: &mut SqliteConnection,
    text: Arc<str>,
    values: &[Value],
    limit: usize,
) -> Result<Done, Error> {
    let mut query = sqlx::query(AssertSqlSafe(text));
    for value in values {
        query = match value {
            Value::Number(number) | Value::Numeral(number) => query.bind(*number),
            Value::Octets(octets) => query.bind(octets.as_slice()),
            other => query.bind(other.to_text()),
        };
    }
    let mut done = Done::default();
    if limit == 0 {
        done.changed = connection.execute(query).await?.rows_affected();
        return Ok(done);
    }
    // A write that returns rows is committed only after the last, so all of them are read.
    let mut found = connection.fetch(query);
    while let Some(row) = found.try_next().await? {
        if done.rows.len() < limit {
            // SQLite itself gives any value as text.
            let column = |index| row.try_get_unchecked::<Option<Vec<u8>>, _>(index);
            let columns = (0..row.len()).map(|index| column(index).map(Option::unwrap_or_default));
            done.rows.push(columns.collect::<Result<_, _>>()?);
        }
    }
    Ok(done)
}
