//! One way to run a statement on either engine.

use serde::de::DeserializeOwned;
use sqlx::postgres::PgRow;
use sqlx::sqlite::SqliteRow;
use sqlx::{Executor, Postgres, Row as _, Sqlite};

use super::database::in_time;
use crate::error::{Error, Result};

/// Dropping it undoes what it wrote.
pub(crate) struct Transaction {
    link: Link,
    pub(super) max_audit_events: i64,
}

pub(super) enum Link {
    Sqlite(sqlx::Transaction<'static, Sqlite>),
    Postgres(sqlx::Transaction<'static, Postgres>),
}

pub(super) enum Parameter {
    Number(i64),
    Text(String),
}

pub(super) enum Row {
    Sqlite(SqliteRow),
    Postgres(PgRow),
}

macro_rules! bound {
    ($statement:expr, $parameters:expr) => {
        ($parameters.iter()).fold(
            sqlx::query($statement),
            |query, parameter| match parameter {
                Parameter::Number(number) => query.bind(*number),
                Parameter::Text(text) => query.bind(text.as_str()),
            },
        )
    };
}

impl Transaction {
    pub(super) fn new(link: Link, max_audit_events: i64) -> Self {
        Self {
            link,
            max_audit_events,
        }
    }

    pub(super) async fn rows(
        &mut self,
        statement: &'static str,
        parameters: &[Parameter],
    ) -> Result<Vec<Row>> {
        Ok(match &mut self.link {
            Link::Sqlite(link) => {
                let rows = in_time(bound!(statement, parameters).fetch_all(&mut **link)).await?;
                rows.into_iter().map(Row::Sqlite).collect()
            }
            Link::Postgres(link) => {
                let rows = in_time(bound!(statement, parameters).fetch_all(&mut **link)).await?;
                rows.into_iter().map(Row::Postgres).collect()
            }
        })
    }

    pub(super) async fn run(
        &mut self,
        statement: &'static str,
        parameters: &[Parameter],
    ) -> Result<()> {
        self.rows(statement, parameters).await.map(drop)
    }

    /// The first column of the first row, or zero if there is no row.
    pub(super) async fn number(
        &mut self,
        statement: &'static str,
        parameters: &[Parameter],
    ) -> Result<i64> {
        let rows = self.rows(statement, parameters).await?;
        rows.first().map_or(Ok(0), |row| row.number(0))
    }

    /// Several statements with no parameters.
    pub(super) async fn script(&mut self, script: &'static str) -> Result<()> {
        match &mut self.link {
            Link::Sqlite(link) => in_time((&mut **link).execute(script)).await.map(drop),
            Link::Postgres(link) => in_time((&mut **link).execute(script)).await.map(drop),
        }
    }

    /// Counts from 1, and never gives a number twice.
    pub(super) async fn next(&mut self, counter: &str) -> Result<i64> {
        let count = "INSERT INTO radgate_admin_counters VALUES ($1, 1) ON CONFLICT (name) \
                     DO UPDATE SET value = radgate_admin_counters.value + 1 RETURNING value";
        self.number(count, &[counter.into()]).await
    }

    pub(crate) async fn commit(self) -> Result<()> {
        match self.link {
            Link::Sqlite(link) => in_time(link.commit()).await,
            Link::Postgres(link) => in_time(link.commit()).await,
        }
    }
}

impl Row {
    pub(super) fn number(&self, column: usize) -> Result<i64> {
        Ok(match self {
            Self::Sqlite(row) => row.try_get(column)?,
            Self::Postgres(row) => row.try_get(column)?,
        })
    }

    pub(super) fn text(&self, column: usize) -> Result<String> {
        Ok(match self {
            Self::Sqlite(row) => row.try_get(column)?,
            Self::Postgres(row) => row.try_get(column)?,
        })
    }

    pub(super) fn json<T: DeserializeOwned>(&self, column: usize) -> Result<T> {
        serde_json::from_str(&self.text(column)?)
            .map_err(|cause| Error::Database(format!("a stored value is damaged: {cause}")))
    }
}

impl From<i64> for Parameter {
    fn from(number: i64) -> Self {
        Self::Number(number)
    }
}

impl From<&str> for Parameter {
    /// PostgreSQL refuses a NUL, and a name from the network may hold one.
    fn from(text: &str) -> Self {
        Self::Text(text.replace('\0', "\u{fffd}"))
    }
}

impl From<&String> for Parameter {
    fn from(text: &String) -> Self {
        text.as_str().into()
    }
}

impl From<serde_json::Value> for Parameter {
    fn from(value: serde_json::Value) -> Self {
        Self::Text(value.to_string())
    }
}
