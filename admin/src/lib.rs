//! The admin API, its accounts and audit log, and the web console. They reach the running server
//! only through [`Live`].

mod live;
pub mod model;

pub use live::{Live, Problem, Reply};
