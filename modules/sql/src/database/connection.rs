//! One connection to any of the three databases.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::TryStreamExt;
use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection as _, Executor, MySqlConnection, PgConnection,
    Row as _, SqliteConnection,
};

use super::{Error, Target, mysql, postgres, sqlite};
use crate::statement::{Alternatives, Row, Statement, Value};

/// More than the built-in statements and any configuration's own have.
const MAX_RENDERED: usize = 1024;

pub(super) struct Connection {
    driver: Driver,
    /// Statements' texts as this database is to get them.
    rendered: HashMap<Arc<str>, Arc<str>>,
}

enum Driver {
    Sqlite(SqliteConnection),
    Postgres(PgConnection),
    MySql(MySqlConnection),
}

/// Runs `$work` with the driver's connection, the bound query and the reader of its columns. The
/// drivers have the same methods, but no one type stands for them.
macro_rules! with_query {
    ($driver:expr, $text:expr, $values:expr, |$connection:ident, $query:ident, $column:ident| $work:expr) => {
        match $driver {
            Driver::Sqlite($connection) => {
                let (mut $query, $column) = (sqlx::query(AssertSqlSafe($text)), sqlite::column);
                for value in $values {
                    $query = match value {
                        Value::Number(number) | Value::Numeral(number) => $query.bind(*number),
                        other => $query.bind(other.to_text()),
                    };
                }
                $work
            }
            Driver::Postgres($connection) => {
                let (mut $query, $column) = (sqlx::query(AssertSqlSafe($text)), postgres::column);
                for value in $values {
                    $query = $query.bind(value.to_text());
                }
                $work
            }
            Driver::MySql($connection) => {
                let (mut $query, $column) = (sqlx::query(AssertSqlSafe($text)), mysql::column);
                for value in $values {
                    // A user's numeral stays text, because to MySQL most names equal the number 0.
                    $query = match value {
                        Value::Number(number) => $query.bind(*number),
                        other => $query.bind(other.to_text()),
                    };
                }
                $work
            }
        }
    };
}

impl Connection {
    pub(super) async fn open(
        target: &Target,
        may_write: bool,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let driver = match target {
            Target::Sqlite(path) => Driver::Sqlite(sqlite::open(path, may_write, timeout).await?),
            Target::Postgres(options) => {
                let options = options.clone().disable_statement_logging();
                let mut connection = options.connect().await?;
                // A query that we have given up on would otherwise keep its place on the server.
                let limit = (2 * timeout.as_millis()).clamp(1, i32::MAX as u128);
                let set_limit = format!("SET statement_timeout = {limit}");
                connection.execute(AssertSqlSafe(set_limit)).await?;
                if !may_write {
                    let read_only = "SET default_transaction_read_only = on";
                    connection.execute(read_only).await?;
                }
                Driver::Postgres(connection)
            }
            Target::MySql(options) => {
                let options = options.clone().disable_statement_logging();
                let mut connection = options.connect().await?;
                connection.execute("SET autocommit = 1").await?;
                if !may_write {
                    let read_only = "SET SESSION TRANSACTION READ ONLY";
                    connection.execute(read_only).await?;
                }
                Driver::MySql(connection)
            }
        };
        let rendered = HashMap::default();
        Ok(Self { driver, rendered })
    }

    pub(super) async fn is_alive(&mut self) -> bool {
        match &mut self.driver {
            Driver::Sqlite(_) => true,
            Driver::Postgres(connection) => connection.ping().await.is_ok(),
            Driver::MySql(connection) => connection.ping().await.is_ok(),
        }
    }

    /// The first `limit` rows.
    pub(super) async fn fetch(
        &mut self,
        statement: &Statement,
        limit: usize,
    ) -> Result<Vec<Row>, Error> {
        let (text, mut rows) = (self.render(statement).await?, Vec::new());
        with_query!(
            &mut self.driver,
            text,
            &statement.values,
            |connection, query, column| {
                let mut found = connection.fetch(query);
                while let Some(row) = found.try_next().await? {
                    if rows.len() < limit {
                        let columns = (0..row.len()).map(|index| column(&row, index));
                        rows.push(columns.collect::<Result<_, _>>()?);
                    }
                }
            }
        );
        Ok(rows)
    }

    /// Does all of the work or none, and says how many rows it changed.
    pub(super) async fn commit(&mut self, work: &[Alternatives]) -> Result<u64, Error> {
        if let [alternatives] = work
            && let [only] = &alternatives[..]
        {
            return self.execute(only).await;
        }
        // Asking PostgreSQL for types can fail, which would end a transaction.
        for statement in work.iter().flatten() {
            self.render(statement).await?;
        }
        self.command(match self.driver {
            Driver::Sqlite(_) => "BEGIN IMMEDIATE",
            _ => "BEGIN",
        })
        .await?;
        let mut changed = 0;
        for alternatives in work {
            for statement in alternatives {
                let rows = self.execute(statement).await?;
                changed += rows;
                if rows > 0 {
                    break;
                }
            }
        }
        self.command("COMMIT").await?;
        Ok(changed)
    }

    /// Ends whatever a failed [`Self::commit`] left open, and says whether the connection is usable.
    pub(super) async fn roll_back(&mut self) -> bool {
        self.command("ROLLBACK").await.is_ok()
    }

    async fn execute(&mut self, statement: &Statement) -> Result<u64, Error> {
        let text = self.render(statement).await?;
        with_query!(
            &mut self.driver,
            text,
            &statement.values,
            |connection, query, _column| Ok(connection.execute(query).await?.rows_affected())
        )
    }

    async fn command(&mut self, command: &'static str) -> Result<(), Error> {
        Ok(match &mut self.driver {
            Driver::Sqlite(connection) => connection.execute(command).await.map(drop),
            Driver::Postgres(connection) => connection.execute(command).await.map(drop),
            Driver::MySql(connection) => connection.execute(command).await.map(drop),
        }?)
    }

    async fn render(&mut self, statement: &Statement) -> Result<Arc<str>, Error> {
        if let Some(text) = self.rendered.get(&statement.text) {
            return Ok(text.clone());
        }
        let text: Arc<str> = match &mut self.driver {
            Driver::Postgres(connection) => postgres::render(connection, statement).await?.into(),
            _ => statement.render(|_, _| "?".into()).into(),
        };
        if self.rendered.len() >= MAX_RENDERED {
            self.rendered.clear();
        }
        self.rendered.insert(statement.text.clone(), text.clone());
        Ok(text)
    }
}
