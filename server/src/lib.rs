//! The `radgate` command: configuration, listeners, the proxy and the admin's tools.

mod admin;
mod bench;
mod client;
mod commands;
mod config;
mod ctl;
mod dry_run;
mod logging;
mod man;
mod output;
mod proxy;
mod registry;
mod replay;
mod serve;
mod stream;
mod systemd;
mod testing;
mod udp;

pub use commands::run;
pub use config::check;
pub use registry::module_types;
pub use replay::{Comparison, Options as ReplayOptions, Report};
pub use testing::check_tests;
