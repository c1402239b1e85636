//! Statements and rows as the store's tables have them: numbers, text and JSON.

use radgate_db::{Statement, Value};
use serde::de::DeserializeOwned;

use super::database::SCHEMA;
use crate::error::{Error, Result};

/// Dropping it undoes what it wrote.
pub(crate) struct Transaction {
    transaction: radgate_db::Transaction,
    pub(super) max_audit_events: i64,
}

pub(super) struct Parameter(Value);

pub(super) struct Row(radgate_db::Row);

impl Transaction {
    pub(super) fn new(transaction: radgate_db::Transaction, max_audit_events: i64) -> Self {
        Self {
            transaction,
            max_audit_events,
        }
    }

    pub(super) async fn rows(
        &mut self,
        statement: &'static str,
        parameters: &[Parameter],
    ) -> Result<Vec<Row>> {
        let values = parameters.iter().map(|parameter| parameter.0.clone());
        let statement = Statement::numbered(statement, values.collect());
        let rows = self.transaction.fetch(&statement).await?;
        Ok(rows.into_iter().map(Row).collect())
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

    /// One that is newer than this program is an error.
    pub(super) async fn schema_version(&mut self) -> Result<usize> {
        let rows = self.transaction.fetch(&SCHEMA.version_query()).await?;
        Ok(SCHEMA.version_in(&rows)?)
    }

    /// Counts from 1, and never gives a number twice.
    pub(super) async fn next(&mut self, counter: &str) -> Result<i64> {
        let count = "INSERT INTO radgate_admin_counters VALUES ($1, 1) ON CONFLICT (name) \
                     DO UPDATE SET value = radgate_admin_counters.value + 1 RETURNING value";
        self.number(count, &[counter.into()]).await
    }

    pub(crate) async fn commit(self) -> Result<()> {
        Ok(self.transaction.commit().await?)
    }
}

impl Row {
    pub(super) fn number(&self, column: usize) -> Result<i64> {
        self.text(column)?.parse().map_err(damaged)
    }

    pub(super) fn text(&self, column: usize) -> Result<String> {
        let octets = self
            .0
            .get(column)
            .ok_or_else(|| damaged("a column is missing"))?;
        String::from_utf8(octets.clone()).map_err(damaged)
    }

    pub(super) fn json<T: DeserializeOwned>(&self, column: usize) -> Result<T> {
        serde_json::from_str(&self.text(column)?).map_err(damaged)
    }
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::Database(format!("a stored value is damaged: {cause}"))
}

impl From<i64> for Parameter {
    fn from(number: i64) -> Self {
        Self(number.into())
    }
}

impl From<&str> for Parameter {
    /// PostgreSQL refuses a NUL, and a name from the network may hold one.
    fn from(text: &str) -> Self {
        Self(Value::Text(text.replace('\0', "\u{fffd}")))
    }
}

impl From<&String> for Parameter {
    fn from(text: &String) -> Self {
        text.as_str().into()
    }
}

impl From<serde_json::Value> for Parameter {
    fn from(value: serde_json::Value) -> Self {
        Self(Value::Text(value.to_string()))
    }
}
