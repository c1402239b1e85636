//! One connection to any of the three databases, and the migration of its tables.

use std::path::Path;
use std::sync::Arc;

use foldhash::HashMap;
use sqlx::{AssertSqlSafe, Connection as _, Executor, MySqlConnection, SqliteConnection};

use crate::statement::{MAX_RENDERED, Output};
use crate::{
    Access, Alternatives, Dialect, Error, Options, Schema, Statement, Target, mysql, postgres,
    sqlite,
};

pub(crate) enum Connection {
    Sqlite(SqliteConnection, Rendered),
    Postgres(Box<postgres::Connection>),
    MySql(MySqlConnection, Rendered),
}

/// Statements' texts with `?` for each value.
#[derive(Default)]
pub(crate) struct Rendered(HashMap<Arc<str>, Arc<str>>);

impl Connection {
    /// If it may write, it also brings the tables up to date.
    pub(crate) async fn open(
        target: &Target,
        options: &Options,
        may_write: bool,
    ) -> Result<Self, Error> {
        let mut connection = match target {
            Target::Sqlite(path) => Self::open_file(path, options, may_write).await?,
            Target::Postgres(settings) => Self::Postgres(
                postgres::Connection::open(settings, options, may_write)
                    .await?
                    .into(),
            ),
            Target::MySql(settings) => Self::MySql(
                mysql::open(settings, options, may_write).await?,
                Rendered::default(),
            ),
        };
        if may_write && let Some(schema) = options.schema {
            schema.migrate(&mut connection).await?;
        }
        Ok(connection)
    }

    async fn open_file(path: &Path, options: &Options, may_write: bool) -> Result<Self, Error> {
        if may_write || path.exists() {
            let file = sqlite::open(path, may_write, options.timeout).await?;
            let mut connection = Self::Sqlite(file, Rendered::default());
            let Some(schema) = options.schema else {
                return Ok(connection);
            };
            let tables = schema.find(&mut connection).await?;
            if let (true, Tables::Version(_), Self::Sqlite(file, _)) =
                (may_write, tables, &mut connection)
            {
                sqlite::use_write_ahead_log(file).await?;
            }
            if may_write || tables != Tables::Version(0) {
                return Ok(connection);
            }
        }
        // A dry run sees the empty tables that a server would make.
        let mut connection = Self::Sqlite(sqlite::open_in_memory().await?, Rendered::default());
        if let Some(schema) = options.schema {
            schema.migrate(&mut connection).await?;
        }
        Ok(connection)
    }

    pub(crate) fn dialect(&self) -> Dialect {
        match self {
            Self::Sqlite(..) => Dialect::Sqlite,
            Self::Postgres(_) => Dialect::Postgres,
            Self::MySql(..) => Dialect::MySql,
        }
    }

    pub(crate) async fn is_alive(&mut self) -> bool {
        match self {
            Self::Sqlite(..) => true,
            Self::Postgres(connection) => connection.script("").await.is_ok(),
            Self::MySql(connection, _) => connection.ping().await.is_ok(),
        }
    }

    /// Fails as a write would if the database takes none. It changes nothing.
    pub(crate) async fn check_writable(&mut self) -> Result<(), Error> {
        let role = match self {
            Self::Postgres(connection) => connection.role().await?,
            Self::MySql(connection, _) => mysql::role(connection).await?,
            Self::Sqlite(..) => {
                let undone_write = "BEGIN IMMEDIATE; PRAGMA user_version = 0; ROLLBACK";
                return self.script(undone_write).await;
            }
        };
        if role.is_read_only {
            return Err(Error::read_only());
        }
        Ok(())
    }

    /// Gives the first `limit` rows. With a limit of 0, it says how many it changed.
    pub(crate) async fn run(
        &mut self,
        statement: &Statement,
        limit: usize,
    ) -> Result<Output, Error> {
        let values = &statement.values;
        match self {
            Self::Sqlite(connection, texts) => {
                sqlite::run(connection, texts.of(statement), values, limit).await
            }
            Self::Postgres(connection) => connection.run(statement, limit).await,
            Self::MySql(connection, texts) => {
                let in_order = statement.without_numbers();
                let statement = in_order.as_ref().unwrap_or(statement);
                mysql::run(connection, texts.of(statement), &statement.values, limit).await
            }
        }
    }

    /// Does all of the work or none, and says how many rows it changed.
    pub(crate) async fn commit(&mut self, work: &[Alternatives]) -> Result<u64, Error> {
        if let [alternatives] = work
            && let [only] = &alternatives[..]
        {
            return Ok(self.run(only, 0).await?.changed);
        }
        if let Self::Postgres(connection) = self {
            for statement in work.iter().flatten() {
                connection.prepare(statement).await?;
            }
        }
        self.begin(Access::Write).await?;
        let mut changed = 0;
        for alternatives in work {
            for statement in alternatives {
                let rows = self.run(statement, 0).await?.changed;
                changed += rows;
                if rows > 0 {
                    break;
                }
            }
        }
        self.script("COMMIT").await?;
        Ok(changed)
    }

    pub(crate) async fn begin(&mut self, access: Access) -> Result<(), Error> {
        match (&mut *self, access) {
            (Self::Postgres(connection), _) => connection.begin(access).await,
            (Self::Sqlite(..), Access::Write | Access::Exclusive(_)) => {
                self.script("BEGIN IMMEDIATE").await
            }
            (Self::MySql(..), Access::Exclusive(_)) => {
                Err("MySQL has no lock that ends with a transaction".into())
            }
            _ => self.script("BEGIN").await,
        }
    }

    /// Ends whatever a failure left open, and says whether the connection is usable.
    pub(crate) async fn roll_back(&mut self) -> bool {
        match self {
            Self::Postgres(connection) if !connection.is_in_transaction() => true,
            _ => self.script("ROLLBACK").await.is_ok(),
        }
    }

    /// Statements of our own that have no values.
    pub(crate) async fn script(&mut self, script: &str) -> Result<(), Error> {
        let text = || AssertSqlSafe(script.to_owned());
        match self {
            Self::Sqlite(connection, _) => connection.execute(text()).await.map(drop)?,
            Self::Postgres(connection) => connection.script(script).await?,
            Self::MySql(connection, _) => connection.execute(text()).await.map(drop)?,
        }
        Ok(())
    }

    pub(crate) async fn close(self) {
        match self {
            Self::Sqlite(connection, _) => drop(connection.close().await),
            Self::Postgres(connection) => connection.close().await,
            Self::MySql(connection, _) => drop(connection.close().await),
        }
    }
}

impl Rendered {
    fn of(&mut self, statement: &Statement) -> Arc<str> {
        if let Some(text) = self.0.get(&statement.text) {
            return text.clone();
        }
        if self.0.len() >= MAX_RENDERED {
            self.0.clear();
        }
        let text: Arc<str> = statement.render(|_, _| "?".into()).into();
        self.0.insert(statement.text.clone(), text.clone());
        text
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Tables {
    Foreign,
    /// Version 0 has no tables.
    Version(usize),
}

/// Bringing the tables from any version to the newest.
impl Schema {
    async fn find(&self, connection: &mut Connection) -> Result<Tables, Error> {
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
    async fn migrate(&self, connection: &mut Connection) -> Result<(), Error> {
        match self.find(connection).await? {
            Tables::Version(version) if version < self.migrations.len() => {}
            _ => return Ok(()),
        }
        let table = self.version_table;
        // MySQL commits each change of a table at once, so its migrations are safe to repeat
        // instead. Its clusters replicate only tables that have a key.
        let (key, insert) = if connection.dialect() == Dialect::MySql {
            (" PRIMARY KEY", "INSERT IGNORE")
        } else {
            connection.begin(Access::Exclusive(self.lock)).await?;
            ("", "INSERT")
        };
        let create = format!("CREATE TABLE IF NOT EXISTS {table} (version BIGINT NOT NULL{key})");
        connection.script(&create).await?;
        // Another server may have been first.
        let found = self.version(connection).await?;
        for (index, migration) in self.migrations.iter().enumerate().skip(found) {
            connection.script(migration).await?;
            let mark = format!("{insert} INTO {table} VALUES ({})", index + 1);
            connection.script(&mark).await?;
        }
        connection.script("COMMIT").await
    }

    async fn version(&self, connection: &mut Connection) -> Result<usize, Error> {
        self.version_in(&connection.run(&self.version_query(), 1).await?.rows)
    }
}

async fn has_table(connection: &mut Connection, name: &str) -> Result<bool, Error> {
    let query = connection.dialect().table_query(name);
    Ok(!connection.run(&query, 1).await?.rows.is_empty())
}
