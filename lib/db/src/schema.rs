//! Tables of our own in SQLite or PostgreSQL, and bringing them from any version to the newest.

use crate::connection::Connection;
use crate::error::Cause;
use crate::{Access, Dialect, Error, Row, Statement, number};

pub struct Schema {
    /// It has a row for each version that the tables have had.
    pub version_table: &'static str,
    /// Each takes the tables from the version of its index to the next. Add one; never change one.
    pub migrations: &'static [&'static str],
    /// Servers that start together take turns by this advisory lock.
    pub lock: i64,
    /// If any of these is there without a version, someone else made the tables, and they are left
    /// as they are.
    pub foreign_tables: &'static [&'static str],
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Tables {
    Foreign,
    /// Version 0 has no tables.
    Version(usize),
}

impl Schema {
    pub fn version_query(&self) -> Statement {
        let text = format!(
            "SELECT coalesce(max(version), 0) FROM {}",
            self.version_table
        );
        Statement::numbered(&text, Vec::new())
    }

    /// The version in the rows of [`Self::version_query`]. One that is newer than this program is
    /// an error.
    pub fn version_in(&self, rows: &[Row]) -> Result<usize, Error> {
        let found = rows
            .iter()
            .flatten()
            .next()
            .and_then(|column| number(column));
        let found = found.filter(|found| *found >= 0);
        let found = found.ok_or("the version of its schema is no number")?;
        let known = self.migrations.len();
        if found > known as i64 {
            let message = format!(
                "it is from a newer radgate: its schema is version {found}, and this program knows \
                 version {known}; upgrade this server"
            );
            return Err(Error::unavailable(message).caused_by(Cause::NewerSchema(found)));
        }
        Ok(found as usize)
    }

    pub(crate) async fn find(&self, connection: &mut Connection) -> Result<Tables, Error> {
        if has_table(connection, self.version_table).await? {
            return Ok(Tables::Version(self.version(connection).await?));
        }
        for table in self.foreign_tables {
            if has_table(connection, table).await? {
                return Ok(Tables::Foreign);
            }
        }
        Ok(Tables::Version(0))
    }

    /// It is one transaction, which dropping the connection after an error undoes. Tables that are
    /// up to date are only read, so a replica will do.
    pub(crate) async fn migrate(&self, connection: &mut Connection) -> Result<(), Error> {
        match self.find(connection).await? {
            Tables::Version(version) if version < self.migrations.len() => {}
            _ => return Ok(()),
        }
        let table = self.version_table;
        connection.begin(Access::Exclusive(self.lock)).await?;
        let create = format!("CREATE TABLE IF NOT EXISTS {table} (version BIGINT NOT NULL)");
        connection.script(&create).await?;
        // Another server may have been first.
        let found = self.version(connection).await?;
        for (index, migration) in self.migrations.iter().enumerate().skip(found) {
            connection.script(migration).await?;
            let mark = format!("INSERT INTO {table} VALUES ({})", index + 1);
            connection.script(&mark).await?;
        }
        connection.script("COMMIT").await
    }

    async fn version(&self, connection: &mut Connection) -> Result<usize, Error> {
        self.version_in(&connection.run(&self.version_query(), 1).await?.rows)
    }
}

async fn has_table(connection: &mut Connection, name: &str) -> Result<bool, Error> {
    let query = match connection.dialect() {
        Dialect::Sqlite => "SELECT 1 FROM sqlite_schema WHERE lower(name) = $1",
        _ => "SELECT 1 FROM pg_tables WHERE schemaname = current_schema() AND tablename = $1",
    };
    let query = Statement::numbered(query, vec![name.into()]);
    Ok(!connection.run(&query, 1).await?.rows.is_empty())
}
