//! A connection to an SQLite file.

use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use sqlx::sqlite::{SqliteConnectOptions, SqliteSynchronous};
use sqlx::{AssertSqlSafe, ConnectOptions, Executor, Row, SqliteConnection};

use crate::error::Cause;
use crate::statement::Output;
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
            // Of processes that switch a new file to WAL together, SQLite fails all but one at once.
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
) -> Result<Output, Error> {
    let mut query = sqlx::query(AssertSqlSafe(text));
    for value in values {
        query = match value {
            Value::Number(number) | Value::Numeral(number) => query.bind(*number),
            Value::Octets(octets) => query.bind(octets.as_slice()),
            other => query.bind(other.to_text()),
        };
    }
    let mut output = Output::default();
    if limit == 0 {
        output.changed = connection.execute(query).await?.rows_affected();
        return Ok(output);
    }
    // A write that returns rows is committed only after the last, so all of them are read.
    let mut found = connection.fetch(query);
    while let Some(row) = found.try_next().await? {
        if output.rows.len() < limit {
            // SQLite itself gives any value as text.
            let column = |index| row.try_get_unchecked::<Option<Vec<u8>>, _>(index);
            let columns = (0..row.len()).map(|index| column(index).map(Option::unwrap_or_default));
            output.rows.push(columns.collect::<Result<_, _>>()?);
        }
    }
    Ok(output)
}

/// Makes an empty file for SQLite, unless there is one. Only its owner can read it, because it may
/// come to hold passwords.
fn create_database_file(path: &Path) -> io::Result<()> {
    if path.exists() {
        return Ok(());
    }
    if let Some(directory) = path.parent() {
        fs::create_dir_all(directory)?;
    }
    // Closing a file that SQLite has open would drop its locks, so it is made under another name.
    let temporary = path.with_added_extension(format!("{:x}.new", rand::random::<u64>()));
    let mut options = OpenOptions::new();
    drop(
        options
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&temporary)?,
    );
    let linked = fs::hard_link(&temporary, path);
    fs::remove_file(&temporary)?;
    if path.exists() { Ok(()) } else { linked }
}
