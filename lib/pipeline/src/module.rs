use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll};

use radgate_radius::Dictionary;

use crate::expansion::Piece;
use crate::flow::Network;
use crate::queue::Queue;
use crate::trace::Step;
use crate::{
    Build, ClientFeed, Code, Identity, Instance, ModuleStatus, Pipeline, Request, Scope, Section,
    SiteId, Usage,
};
use radgate_source::{Location, Place};

pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// A configured step that sections and policies can run.
pub trait Module: Send + Sync {
    /// Does the module's work for `context.section`. It must not block: work that has to wait goes
    /// into [`Outcome::wait`].
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a>;

    /// Takes the place of [`Self::run`] in a dry run, which may read but must not write, send or
    /// use up anything. It gives the code that success would, and remarks on what it left undone.
    /// A type whose `run` is fit for that says so with [`crate::ModuleType::safe_in_dry_run`].
    fn dry_run<'a>(&'a self, _context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        request.set_cause("it is not run here, because it might change something");
        Code::Noop.into()
    }

    /// Every way that the module can go and traces as [`Step::Branch`], for test coverage.
    fn branches(&self) -> Vec<Branch> {
        Vec::new()
    }

    /// The standard Auth-Type that picks this module in `authenticate`. Its own name always does.
    fn auth_type(&self) -> Option<u32> {
        None
    }

    /// Says why listing the module in `section` is a mistake, if it is.
    fn objection_to(&self, _section: Section) -> Option<String> {
        None
    }

    /// The other instances that running in `section` can reach, as which section they run, and
    /// where they are named.
    fn calls(&self, _section: Section) -> Vec<(ModuleId, Section, Location)> {
        Vec::new()
    }

    /// For lints: whether running in `section` is known to put attributes in the reply.
    fn adds_to_reply(&self, _section: Section) -> bool {
        false
    }

    /// For lints: where the definitions stand, such as policies, that running in `section` reaches.
    fn definitions_run(&self, _section: Section) -> Vec<Place> {
        Vec::new()
    }

    /// Reports what looks wrong in the light of the whole configuration. Only `check` calls it.
    fn lint(&self, _usage: &Usage, _build: &Build) {}

    /// Called inside the runtime when the configuration goes live, and never by `check`. It is for
    /// work that no request starts, and must not block.
    fn start(&self, _host: &Arc<dyn Host>) {}

    /// For monitoring. It contacts nothing, and no request calls it.
    fn statuses(&self) -> Vec<ModuleStatus> {
        Vec::new()
    }

    /// Tries a backend that is down, for a module that would otherwise learn of its return only from
    /// a request.
    fn recheck(&self) -> Option<BoxFuture<'_, ()>> {
        None
    }

    /// The clients that the module reads from its store, once it has started.
    fn stored_clients(&self) -> Option<ClientFeed> {
        None
    }

    /// Where a request waits before [`Self::answer`] is called for it.
    fn queue_for_queries(&self) -> Option<&Queue> {
        None
    }

    /// Answers `%{INSTANCE:query}`, for a type that has [`crate::ModuleType::answers_queries`].
    /// Substituted pieces are users' text, which the module must keep from being read as syntax.
    fn answer(
        &self,
        _query: Vec<Piece>,
        _context: Context,
        _request: &Request,
    ) -> BoxFuture<'_, Result<Vec<u8>, QueryError>> {
        Box::pin(async { Ok(Vec::new()) })
    }
}

/// Why a module has no answer to a query.
#[derive(Debug, thiserror::Error)]
pub enum QueryError {
    /// The query is to blame, or the values in it.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Unavailable(String),
    #[error("{0}")]
    Overloaded(String),
}

/// One direction at one place.
pub struct Branch {
    pub place: Place,
    pub taken: bool,
    /// What it means if no request goes this way.
    pub if_missed: String,
}

/// A module's code, now or later. Only the second kind costs an allocation.
#[must_use]
pub enum Outcome<'a> {
    Done(Code),
    Waiting(BoxFuture<'a, Code>),
}

/// The position of an instance in its [`Pipeline`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ModuleId(pub(crate) usize);

/// Where a module is running.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub pipeline: &'a Pipeline,
    pub network: &'a dyn Network,
    pub site: SiteId,
    pub section: Section,
}

/// A live configuration, for a module that runs requests of its own. Keep it only as a `Weak`.
pub trait Host: Network + Send {
    fn pipeline(&self) -> &Pipeline;
}

impl<'a> Outcome<'a> {
    pub fn wait(future: impl Future<Output = Code> + Send + 'a) -> Self {
        Self::Waiting(Box::pin(future))
    }
}

impl From<Code> for Outcome<'_> {
    fn from(code: Code) -> Self {
        Self::Done(code)
    }
}

impl Future for Outcome<'_> {
    type Output = Code;

    #[inline]
    fn poll(self: Pin<&mut Self>, task: &mut task::Context<'_>) -> Poll<Code> {
        match self.get_mut() {
            Self::Done(code) => Poll::Ready(*code),
            Self::Waiting(future) => future.as_mut().poll(task),
        }
    }
}

impl<'a> Context<'a> {
    pub fn dictionary(self) -> &'a Dictionary {
        &self.pipeline.dictionary
    }

    pub fn scope(self, request: &'a Request) -> Scope<'a> {
        Scope::new(self.dictionary(), request)
    }

    #[inline]
    fn run_or_dry_run(self, instance: &'a Instance, request: &'a mut Request) -> Outcome<'a> {
        if request.dry_run.is_none() {
            instance.module.run(self, request)
        } else if request.meets_assumed_outage() {
            Code::Fail.into()
        } else if instance.kind.is_safe_in_dry_run {
            instance.module.run(self, request)
        } else {
            instance.module.dry_run(self, request)
        }
    }

    /// Runs an instance under the name that it is to see, and traces its code and its changes.
    #[inline]
    pub fn run_module(self, id: ModuleId, request: &'a mut Request) -> Outcome<'a> {
        let instance = self.pipeline.instance(id);
        if request.is_shed() {
            return Code::Fail.into();
        }
        request.cause = None;
        request.ends_section = false;
        request.progress.module = Some(id);
        if request.trace.is_none() && request.identity.is_plain() {
            return self.run_or_dry_run(instance, request);
        }
        Outcome::wait(self.run_observed(instance, request))
    }

    async fn run_observed(self, instance: &Instance, request: &mut Request) -> Code {
        request.trace_enter(None, || Step::Module(instance.name.clone()));
        let sees_outer_name = instance.kind.sees_outer_name;
        let shown_before = request.show_proved_name(!sees_outer_name);
        let is_claim = !sees_outer_name && matches!(request.identity(), Identity::Claimed(_));
        let before = is_claim.then(|| {
            let lists = &request.lists;
            (
                request.found_by.len(),
                lists.request.clone(),
                lists.control.clone(),
            )
        });

        let code = self.run_or_dry_run(instance, request).await;

        if let Some((stores, attributes, control)) = before
            && request.found_by.len() > stores
        {
            request.note_store_edits(&attributes, &control);
        }
        request.trace_changes(self.dictionary(), None);
        request.show_proved_name(shown_before);
        if request.trace.is_some()
            && let Some(cause) = request.cause.clone()
        {
            request.trace(cause.place.as_ref(), || Step::Note(cause.text.into()));
        }
        request.trace_leave(code);
        code
    }
}
