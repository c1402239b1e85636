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

    /// What the module does besides running.
    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities::default()
    }
}

/// A module names here each optional trait that it implements, as `check: Some(self)`.
#[derive(Default)]
pub struct Capabilities<'a> {
    /// The standard Auth-Type that picks this module in `authenticate`. Its own name always does.
    pub auth_type: Option<u32>,
    pub dry_run: Option<&'a dyn RunDry>,
    pub check: Option<&'a dyn Check>,
    pub control_flow: Option<&'a dyn ControlFlow>,
    pub start: Option<&'a dyn Start>,
    pub status: Option<&'a dyn ReportStatus>,
    pub clients: Option<&'a dyn StoreClients>,
    pub queries: Option<&'a dyn AnswerQueries>,
}

/// For a module that writes, sends or uses up something. A dry run passes over a module that has
/// neither this nor a type that is [`crate::ModuleType::safe_in_dry_run`].
pub trait RunDry: Sync {
    /// Takes the place of [`Module::run`] in `explain`, `test` and `replay`, and may only read. It
    /// gives the code that success would, and says in the cause what it left undone.
    fn dry_run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a>;
}

/// For a module that can tell when it is used wrongly.
pub trait Check: Sync {
    /// Says why listing the module in `section` is a mistake, if it is.
    fn objection_to(&self, _section: Section) -> Option<String> {
        None
    }

    /// For lints: whether running in `section` is known to put attributes in the reply.
    fn adds_to_reply(&self, _section: Section) -> bool {
        false
    }

    /// Reports what looks wrong in the light of the whole configuration. Only `check` calls it.
    fn lint(&self, _usage: &Usage, _build: &Build) {}
}

/// For a module that runs other modules, or branches as the admin has written.
pub trait ControlFlow: Sync {
    /// The other instances that running in `section` can reach, as which section they run, and
    /// where they are named.
    fn calls(&self, section: Section) -> Vec<(ModuleId, Section, Location)>;

    /// For lints: where the definitions stand, such as policies, that running in `section` reaches.
    fn definitions_run(&self, _section: Section) -> Vec<Place> {
        Vec::new()
    }

    /// Every way that the module can go and traces as [`Step::Branch`], for test coverage.
    fn branches(&self) -> Vec<Branch> {
        Vec::new()
    }
}

/// For a module with work that no request starts.
pub trait Start: Sync {
    /// Called inside the runtime when the configuration goes live, and never by `check`. It must
    /// not block.
    fn start(&self, host: &Arc<dyn Host>);
}

/// For a module with a backend, a backlog or a certificate to monitor.
pub trait ReportStatus: Sync {
    /// It contacts nothing, and no request calls it.
    fn statuses(&self) -> Vec<ModuleStatus>;

    /// Tries a backend that is down, for a module that would otherwise learn of its return only from
    /// a request.
    fn recheck(&self) -> Option<BoxFuture<'_, ()>> {
        None
    }
}

/// For a module that can read clients from its store.
pub trait StoreClients: Sync {
    /// They come once the module has started.
    fn stored_clients(&self) -> Option<ClientFeed>;
}

/// For a module whose type is [`crate::ModuleType::answering_queries`].
pub trait AnswerQueries: Sync {
    /// Answers `%{INSTANCE:query}`. Substituted pieces are users' text, which the module must keep
    /// from being read as syntax.
    fn answer(
        &self,
        query: Vec<Piece>,
        context: Context,
        request: &Request,
    ) -> BoxFuture<'_, Result<Vec<u8>, QueryError>>;

    /// Where a request waits before [`Self::answer`] is called for it.
    fn queue_for_queries(&self) -> Option<&Queue> {
        None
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
        } else if let Some(module) = instance.capabilities().dry_run {
            module.dry_run(self, request)
        } else {
            request.set_cause("it is not run here, because it might change something");
            Code::Noop.into()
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
