//! What happens to a request: its lists, the sections that it passes through, the [`Module`] trait,
//! and the parts that modules share (expansions, comparisons, edits and the trace).

pub mod accounting;
mod authentication_lint;
pub mod backend;
pub mod batch;
mod build;
mod calls;
mod code;
pub mod edit;
pub mod expansion;
mod failure_message;
pub mod flow;
mod identity;
mod lists;
pub mod matching;
mod module;
mod pipeline;
pub mod program;
mod progress;
pub mod queue;
mod realm;
mod recent;
mod reference;
mod request;
mod section;
mod selection;
mod site;
mod slow;
mod status;
mod stored_clients;
pub mod trace;
mod usage;
pub mod windows_name;

pub use build::{Build, Instances, Services};
pub use code::Code;
pub use identity::{Identity, InnerIdentity, ProvedName, UserName};
pub use lists::{ListName, Lists};
pub use module::{
    AnswerQueries, BoxFuture, Branch, Capabilities, Check, Context, ControlFlow, Host, Module,
    ModuleId, Outcome, QueryError, ReportStatus, RunDry, Start, StoreClients,
};
pub use pipeline::{Instance, ModuleType, Pipeline, PipelineSettings};
pub use progress::BackendFault;
pub use realm::{PoolId, Realm, Realms};
pub use recent::RecentMap;
pub use reference::{Reference, Scope};
pub use request::{Cause, ClientLabels, DryRun, Request, RequestKind};
pub use section::Section;
pub use selection::{Index, Selection};
pub use site::{Entry, Site, SiteId};
pub use slow::{SlowError, SlowPool};
pub use status::{Expiry, ModuleStatus};
pub use stored_clients::{ClientFeed, ClientsChanged, StoredClient};
pub use usage::{Listed, Reach, Usage};
