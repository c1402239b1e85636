//! An instance in either language: its queue, its calls, and what their results mean.

use std::sync::Arc;
use std::time::Duration;

use radgate_pipeline::expansion::Piece;
use radgate_pipeline::queue::{Concurrency, Queue};
use radgate_pipeline::{
    AnswerQueries, BoxFuture, Capabilities, Code, Context, Host, Lists, Module, ModuleStatus,
    Outcome, QueryError, ReportStatus, Request, Scope, Section, Start,
};
use radgate_source::Table;

use crate::message::{AttributeError, Message, Reader};
use crate::pool::{Answer, Pool};
use crate::process::Launch;
use crate::wire::Fields;

/// The pool is given as many calls as it can answer in this time, so that it can make batches.
const POOL_LATENCY: Duration = Duration::from_millis(100);
const MAX_CALLS_IN_POOL: usize = 2048;

/// What differs between Perl and Python.
pub(crate) trait Language: Send + Sync + 'static {
    /// The position among the set-up's functions of the one to call, if there is one.
    fn function(&self, section: Section, request: &Request) -> Option<usize>;

    fn call(&self, function: usize, scope: Scope) -> Result<Message, AttributeError>;

    /// Makes the changes that a result names.
    fn apply(&self, reader: Reader, changes: Fields, to: &mut Lists) -> Result<(), AttributeError>;

    /// The call that answers `%{INSTANCE:query}`.
    fn query(&self, _query: &[Piece], _scope: Scope) -> Option<Message> {
        None
    }
}

pub(crate) struct Script<L> {
    name: Arc<str>,
    language: L,
    pool: Pool,
    queue: Queue,
    read_only: bool,
}

impl<L: Language> Script<L> {
    pub(crate) fn new(language: L, launch: Launch, table: &Table) -> Self {
        let max_processes = table.integer("max_processes", 1..=1024, 32) as usize;
        let timeout = table.period("timeout", Duration::from_secs(10));
        // With a call waiting behind each process, the pool can tell when it needs another.
        let calls = Concurrency::adaptive(2 * max_processes, MAX_CALLS_IN_POOL, POOL_LATENCY);
        Self {
            name: launch.instance.clone(),
            language,
            pool: Pool::new(launch, timeout, max_processes),
            queue: Queue::new(calls),
            read_only: table.boolean("read_only", false),
        }
    }

    fn may_run_for(&self, request: &Request) -> bool {
        self.read_only || request.dry_run.is_none_or(|dry_run| dry_run.runs_scripts)
    }

    async fn call(&self, function: usize, context: Context<'_>, request: &mut Request) -> Code {
        let message = match self.language.call(function, context.scope(request)) {
            Ok(message) => message,
            Err(error) => return fail(request, error.to_string()),
        };
        let Answer { message, fields } = match self.pool.call(message).await {
            Ok(answer) => answer,
            Err(error) if error.is_outage() => return request.note_outage(error.to_string()),
            Err(error) => return fail(request, error.to_string()),
        };
        let mut fields = Fields(&fields);
        let (result, error) = (fields.field(), fields.field());
        let reader = Reader {
            instance: &self.name,
            dictionary: context.dictionary(),
            message: &message,
        };
        let applied = self.language.apply(reader, fields, &mut request.lists);
        let cause = match (error, applied, code_of(result)) {
            ([], Ok(()), Some(code)) => return code,
            ([_, ..], ..) => format!("the script failed: {}", message.loggable(error)),
            (_, Err(error), _) => error.to_string(),
            (.., None) => format!(
                "the script gave {}, which is no code",
                message.loggable(result)
            ),
        };
        tracing::warn!(module = &*self.name, "{cause}");
        fail(request, cause)
    }
}

impl<L: Language> Module for Script<L> {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let Some(function) = self.language.function(context.section, request) else {
            return Code::Noop.into();
        };
        if !self.may_run_for(request) {
            request.note_not_run();
            request.set_cause("would run the script, as `explain --run-scripts` does");
            return Code::Ok.into();
        }
        Outcome::wait(async move {
            let Some(permit) = self.queue.enter(context, request).await else {
                return Code::Fail;
            };
            let code = self.call(function, context, request).await;
            permit.finish(request);
            code
        })
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            start: Some(self),
            status: Some(self),
            queries: Some(self),
            ..Capabilities::default()
        }
    }
}

impl<L: Language> Start for Script<L> {
    fn start(&self, _: &Arc<dyn Host>) {
        self.pool.start();
    }
}

impl<L: Language> ReportStatus for Script<L> {
    fn statuses(&self) -> Vec<ModuleStatus> {
        let is_up = self.pool.is_up();
        vec![ModuleStatus::Backend { is_up }]
    }
}

impl<L: Language> AnswerQueries for Script<L> {
    fn answer(
        &self,
        query: Vec<Piece>,
        context: Context,
        request: &Request,
    ) -> BoxFuture<'_, Result<Vec<u8>, QueryError>> {
        let call = self.language.query(&query, context.scope(request));
        let call = call.filter(|_| self.may_run_for(request));
        Box::pin(async move {
            let Some(call) = call else {
                return Ok(Vec::new());
            };
            let answer = self.pool.call(call).await.map_err(|error| {
                if error.is_outage() {
                    QueryError::Unavailable(error.to_string())
                } else {
                    QueryError::Refused(error.to_string())
                }
            })?;
            let mut fields = Fields(&answer.fields);
            match (fields.field(), fields.field()) {
                (result, []) => Ok(result.to_vec()),
                (_, error) => Err(QueryError::Refused(answer.message.loggable(error))),
            }
        })
    }

    fn queue_for_queries(&self) -> Option<&Queue> {
        Some(&self.queue)
    }
}

fn code_of(result: &[u8]) -> Option<Code> {
    match result {
        [digit @ b'0'..=b'9'] => Code::from_freeradius_number(usize::from(digit - b'0')),
        _ => None,
    }
}

fn fail(request: &mut Request, cause: String) -> Code {
    request.set_cause(cause);
    Code::Fail
}
