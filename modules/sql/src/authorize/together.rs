//! On PostgreSQL, logins that arrive together share one query.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use radgate_db::{Dialect, Row, Statement, Value, number};
use radgate_pipeline::BoxFuture;

use super::joined;
use crate::batcher::{Batch, Batcher};
use crate::database::{Database, Error};

/// One query keeps only one of the database's cores busy, but more lanes make smaller batches.
const LANES: usize = 4;

pub(super) struct Together {
    lanes: [Batcher<Names>; LANES],
    turn: AtomicUsize,
}

struct Names(Statement);

impl Together {
    pub(super) fn new(database: &Arc<Database>) -> Self {
        Self {
            lanes: std::array::from_fn(|_| Batcher::new(database)),
            turn: AtomicUsize::new(0),
        }
    }

    /// The rows of [`joined::query`] for this name.
    pub(super) async fn fetch(&self, name: String) -> Result<Vec<Row>, Error> {
        let turn = self.turn.fetch_add(1, Ordering::Relaxed);
        self.lanes[turn % LANES].submit(name).await
    }
}

impl Default for Names {
    fn default() -> Self {
        // The names take the column's own type, which may be one that ignores letter case.
        // `OFFSET 0` keeps the planner to a look-up for each name.
        let text = format!(
            "SELECT found.*, asked.ordinality \
             FROM json_populate_recordset(NULL::radcheck, ?) WITH ORDINALITY asked, \
             LATERAL ({} OFFSET 0) found",
            joined::query(Dialect::Postgres, true).replace('?', "asked.username")
        );
        Self(Statement::built_in(&text, Vec::new()))
    }
}

impl Batch for Names {
    type Entry = String;
    type Output = Vec<Row>;

    fn perform<'a>(
        &'a mut self,
        database: &'a Database,
        names: &'a [String],
    ) -> BoxFuture<'a, Result<Vec<Vec<Row>>, Error>> {
        Box::pin(async move {
            let asked: serde_json::Value = names
                .iter()
                .map(|name| serde_json::json!({ "username": name }))
                .collect();
            let statement = self.0.with_values(vec![Value::Text(asked.to_string())]);
            let mut found = vec![Vec::new(); names.len()];
            for mut row in database.fetch(&statement).await? {
                let position = row.pop().and_then(|ordinal| number(&ordinal));
                let rows = position.and_then(|position| found.get_mut(position as usize - 1));
                rows.ok_or("the database gave a row that nobody asked for")?
                    .push(row);
            }
            Ok(found)
        })
    }
}
