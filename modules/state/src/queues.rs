//! Where requests wait for the shared state.

use std::time::Duration;

use radgate_pipeline::queue::{Concurrency, Permit, Queue};
use radgate_pipeline::{Code, Context, Request, Section};

use crate::store::{Result, conclude};

const CONCURRENCY: Concurrency = Concurrency::adaptive(8, 1024, Duration::from_millis(250));

/// Accounting queues by itself, so that a pile of records cannot starve the logins.
pub(crate) struct Queues {
    logins: Queue,
    records: Queue,
}

/// A request's turn at the shared state.
pub(crate) struct Turn(Permit);

impl Default for Queues {
    fn default() -> Self {
        Self {
            logins: Queue::new(CONCURRENCY),
            records: Queue::new(CONCURRENCY),
        }
    }
}

impl Queues {
    /// Without a turn, the module gives `fail`.
    pub(crate) async fn enter(&self, context: Context<'_>, request: &mut Request) -> Option<Turn> {
        let queue = match context.section {
            Section::Accounting => &self.records,
            _ => &self.logins,
        };
        queue.enter(context, request).await.map(Turn)
    }
}

impl Turn {
    pub(crate) fn conclude(self, result: Result<Code>, request: &mut Request) -> Code {
        let code = conclude(result, request);
        self.0.finish(request);
        code
    }
}
