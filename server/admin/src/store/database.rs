//! The admin database and its tables.

use std::time::Duration;

use radgate_db::{Access, Dialect, Options, Schema, Statement};

use super::transaction::Transaction;
use crate::Settings;
use crate::error::{Error, Result};

/// Each takes the schema from the version of its index to the next. Add one; never change one.
const MIGRATIONS: [&str; 2] = [include_str!("schema-1.sql"), include_str!("schema-2.sql")];

pub(super) const SCHEMA: Schema = Schema {
    version_table: "radgate_admin_version",
    migrations: &MIGRATIONS,
    lock: i64::from_be_bytes(*b"radadmin"),
    foreign_tables: &[],
};

/// For connecting, and for each statement.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Database {
    database: radgate_db::Database,
    max_audit_events: i64,
}

impl Database {
    /// It connects when it is first needed.
    pub(crate) fn new(settings: &Settings) -> Self {
        let options = Options {
            connections: 4,
            timeout: TIMEOUT,
            schema: Some(&SCHEMA),
            is_read_committed: true,
            postgres_settings: &[],
            logs_outages: false,
        };
        let database = radgate_db::Database::new(settings.database.clone(), options);
        database.go_live();
        Self {
            database,
            max_audit_events: settings.max_audit_events,
        }
    }

    pub(crate) async fn read(&self) -> Result<Transaction> {
        self.begin(Access::Read).await
    }

    /// No other server or command writes until this one ends.
    pub(crate) async fn write(&self) -> Result<Transaction> {
        self.begin(Access::Exclusive(SCHEMA.lock)).await
    }

    /// Fails if a write has found the database read-only, and it still is.
    pub(crate) async fn recheck_writes(&self) -> Result<()> {
        Ok(self.database.recheck_writes().await?)
    }

    /// Both engines keep what an `UPDATE` has replaced, in free space and in a log, until told.
    pub(super) async fn erase_old_rows(&self) -> Result<()> {
        let run = async |text| {
            self.database
                .fetch(&Statement::numbered(text, Vec::new()))
                .await
        };
        if self.database.dialect() != Dialect::Sqlite {
            run("VACUUM (FULL, ANALYZE) radgate_admin_accounts").await?;
            return Ok(());
        }
        run("VACUUM").await?;
        // The first column is 1 if a reader kept the log from being emptied.
        let outcome = run("PRAGMA wal_checkpoint(TRUNCATE)").await?;
        match outcome.iter().flatten().next() {
            Some(is_busy) if is_busy == b"0" => Ok(()),
            _ => Err(Error::Database(
                "another program holds its write-ahead log".into(),
            )),
        }
    }

    /// Makes the next call connect afresh.
    pub(crate) fn disconnect(&self) {
        self.database.disconnect();
    }

    pub(crate) async fn close(self) {
        self.database.close().await;
    }

    async fn begin(&self, access: Access) -> Result<Transaction> {
        let transaction = self.database.begin(access).await?;
        Ok(Transaction::new(transaction, self.max_audit_events))
    }
}
