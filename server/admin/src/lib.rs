//! The admin API, its accounts and audit log, and the web console. They reach the running server
//! only through [`Live`].

mod admin;
mod api;
mod console;
mod error;
mod hosts;
mod key_file;
mod live;
pub mod model;
mod offline;
mod passwords;
mod settings;
mod store;
mod throttle;

pub use admin::{Admin, Peer, is_needed};
pub use error::Error;
pub use live::{Live, Problem, Reply};
pub use offline::Offline;
pub use settings::Settings;
