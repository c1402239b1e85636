//! Statements of which each may depend on what the one before gave.

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::OwnedSemaphorePermit;

use crate::connection::Done;
use crate::pool::{Pool, Pooled};
use crate::{Error, Row, Statement};

/// Dropping it undoes what it wrote.
pub struct Transaction {
    pool: Arc<Pool>,
    /// Absent once a statement has failed, or was dropped halfway. That closes the connection.
    open: Option<Open>,
}

struct Open {
    pooled: Pooled,
    _turn: OwnedSemaphorePermit,
}

impl Transaction {
    pub(crate) fn new(pool: Arc<Pool>, pooled: Pooled, turn: OwnedSemaphorePermit) -> Self {
        let open = Some(Open {
            pooled,
            _turn: turn,
        });
        Self { pool, open }
    }

    pub async fn fetch(&mut self, statement: &Statement) -> Result<Vec<Row>, Error> {
        Ok(self.run(statement, usize::MAX).await?.rows)
    }

    /// Says how many rows the statement changed.
    pub async fn change(&mut self, statement: &Statement) -> Result<u64, Error> {
        Ok(self.run(statement, 0).await?.changed)
    }

    pub async fn commit(mut self) -> Result<(), Error> {
        let mut open = self.take_open()?;
        self.pool
            .watch(open.pooled.connection.script("COMMIT"), |()| false)
            .await?;
        self.pool.give_back(open.pooled);
        Ok(())
    }

    async fn run(&mut self, statement: &Statement, limit: usize) -> Result<Done, Error> {
        let mut open = self.take_open()?;
        let running = open.pooled.connection.run(statement, limit);
        let outcome = self.pool.watch(running, |_| false).await;
        // PostgreSQL would answer a later COMMIT with a silent rollback.
        if outcome.is_ok() {
            self.open = Some(open);
        }
        outcome.map_err(|error| error.hiding_if(statement.has_secret))
    }

    fn take_open(&mut self) -> Result<Open, Error> {
        let open = self.open.take();
        open.ok_or_else(|| Error::unavailable("the transaction has failed already"))
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        let (Some(open), Ok(runtime)) = (self.open.take(), Handle::try_current()) else {
            return;
        };
        runtime.spawn(roll_back(self.pool.clone(), open));
    }
}

async fn roll_back(pool: Arc<Pool>, mut open: Open) {
    let rolling_back = open.pooled.connection.roll_back();
    if tokio::time::timeout(pool.options.timeout, rolling_back).await == Ok(true) {
        pool.give_back(open.pooled);
    }
}
