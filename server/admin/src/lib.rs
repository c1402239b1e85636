//! The admin API, its accounts and audit log, and the web console. They reach the running server
//! only through [`ServerHandle`].

mod admin;
mod api;
mod console;
mod error;
mod hosts;
mod key_file;
pub mod model;
mod offline;
mod passwords;
mod server_handle;
mod settings;
mod store;
mod throttle;

pub use admin::{Admin, Peer, is_needed};
pub use error::Error;
pub use offline::Offline;
pub use server_handle::{Problem, Reply, ServerHandle};
pub use settings::Settings;
