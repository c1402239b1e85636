//! What happens to a request: its lists, the sections that it passes through, the [`Module`] trait,
//! and the parts that modules share (expansions, comparisons, edits, text files and the trace).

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
mod lists;
pub mod matching;
mod module;
mod pipeline;
pub mod program;
mod realm;
mod recent;
mod reference;
mod request;
mod section;
mod selection;
mod site;
mod slow;
mod stored_clients;
pub mod text;
pub mod trace;
mod usage;
mod vital;
pub mod windows_name;

pub use build::{Build, Instances, Services};
pub use code::Code;
pub use lists::{ListName, Lists};
pub use module::{BoxFuture, Branch, Context, Host, Module, ModuleId, Outcome};
pub use pipeline::{Instance, ModuleType, Pipeline, PipelineSettings};
pub use realm::{PoolId, Realm, Realms};
pub use recent::RecentMap;
pub use reference::{Reference, Scope};
pub use request::{ClientLabels, Rehearsal, Remark, Request};
pub use section::Section;
pub use selection::{Index, Selection};
pub use site::{Entry, Site, SiteId};
pub use slow::{SlowError, SlowPool};
pub use stored_clients::{ClientFeed, ClientsChanged, StoredClient};
pub use usage::{Listed, Reach, Usage};
pub use vital::{Expiry, Vital};
