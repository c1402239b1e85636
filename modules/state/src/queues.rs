//! Where requests wait for the shared state.

use std::time::Duration;

use radgate_pipeline::queue::{Concurrency, Permit, Queue};
use radgate_pipeline::{Code, Context, Request, Section};
use radgate_state::{Error, Result};

const CONCURRENCY: Concurrency = Concurrency::adaptive(8, 1024, Duration::from_millis(250));

/// Accounting queues by itself, so that a backlog of records cannot starve the logins.
pub(crate) struct Queues {
    logins: Queue,
    records: Queue,
}

/// Lets one request use the shared state.
pub(crate) struct StatePermit(Permit);

impl Default for Queues {
    fn default() -> Self {
        Self {
            logins: Queue::new(CONCURRENCY),
            records: Queue::new(CONCURRENCY),
        }
    }
}

impl Queues {
    /// Without a permit, the module gives `fail`.
    pub(crate) async fn enter(
        &self,
        context: Context<'_>,
        request: &mut Request,
    ) -> Option<StatePermit> {
        let queue = match context.section {
            Section::Accounting => &self.records,
            _ => &self.logins,
        };
        queue.enter(context, request).await.map(StatePermit)
    }
}

impl StatePermit {
    pub(crate) fn finish(self, result: Result<Code>, request: &mut Request) -> Code {
        let code = code_or_fail(result, request);
        self.0.finish(request);
        code
    }
}

/// A module's code, or `fail` with the cause for the log.
pub(crate) fn code_or_fail(result: Result<Code>, request: &mut Request) -> Code {
    result.unwrap_or_else(|error| match error {
        Error::Busy => request.shed(error.to_string()),
        _ => request.note_outage(format!("the shared state is unavailable: {error}")),
    })
}
