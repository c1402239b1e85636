//! Opening an SQLite file, and giving it tables if it has none.

use std::path::Path;
use std::time::Duration;

use radgate_pipeline::backend::create_database_file;
use sqlx::sqlite::{SqliteConnectOptions, SqliteRow};
use sqlx::{ConnectOptions, Executor, Row, SqliteConnection};

use super::Error;

const SCHEMA: &str = include_str!("schema.sql");
const SCHEMA_VERSION: i64 = 1;

pub(super) async fn open(
    path: &Path,
    may_write: bool,
    timeout: Duration,
) -> Result<SqliteConnection, Error> {
    let options = SqliteConnectOptions::new()
        .busy_timeout(timeout)
        .disable_statement_logging();
    if may_write {
        create_database_file(path).map_err(|error| Error::refused(error.to_string()))?;
    }
    if may_write || path.exists() {
        let on_disk = options.clone().filename(path).read_only(!may_write);
        let mut connection = on_disk.connect().await?;
        if may_write && !has_tables(&mut connection).await? {
            connection.execute("PRAGMA journal_mode = WAL").await?;
            connection.execute("BEGIN IMMEDIATE").await?;
            // Another connection may have been first.
            if !has_tables(&mut connection).await? {
                connection.execute(SCHEMA).await?;
            }
            connection.execute("COMMIT").await?;
        }
        if has_tables(&mut connection).await? {
            check_version(&mut connection).await?;
            return Ok(connection);
        }
    }
    // A rehearsal sees the empty tables that a server would make.
    let mut connection = options.in_memory(true).connect().await?;
    connection.execute(SCHEMA).await?;
    Ok(connection)
}

/// The file may be shared with other parts of the server, whose tables do not count.
async fn has_tables(connection: &mut SqliteConnection) -> Result<bool, Error> {
    let query = "SELECT 1 FROM sqlite_schema WHERE lower(name) IN ('radgate_sql_schema', 'radcheck', \
                 'radreply', 'radusergroup', 'radgroupcheck', 'radgroupreply', 'radacct', \
                 'radpostauth', 'nas', 'nasreload')";
    Ok(!connection.fetch_all(query).await?.is_empty())
}

/// Tables that someone else made have no version.
async fn check_version(connection: &mut SqliteConnection) -> Result<(), Error> {
    let is_ours = "SELECT 1 FROM sqlite_schema WHERE name = 'radgate_sql_schema'";
    if connection.fetch_all(is_ours).await?.is_empty() {
        return Ok(());
    }
    let query = "SELECT max(version) FROM radgate_sql_schema";
    let version: i64 = connection.fetch_one(query).await?.try_get(0)?;
    if version > SCHEMA_VERSION {
        return Err(Error::refused(format!(
            "its tables are of version {version}, from a newer radgate; this one reads version {SCHEMA_VERSION}"
        )));
    }
    Ok(())
}

/// SQLite itself gives any value as text.
pub(super) fn column(row: &SqliteRow, index: usize) -> Result<Vec<u8>, Error> {
    let value: Option<Vec<u8>> = row.try_get_unchecked(index)?;
    Ok(value.unwrap_or_default())
}
