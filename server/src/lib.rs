//! The `radgate` command. Each folder imports only those above it in this list.

mod telemetry;

mod net;

mod proxy;

mod config;

mod engine;

mod admin;

mod daemon;

mod tools;

mod cli;

pub use cli::run;
pub use config::check;
pub use config::registry::module_types;
// The arguments and results of the functions here.
pub use radgate_source::{Diagnostic, Loader};
pub use tools::replay::{Comparison, Options as ReplayOptions, Report};
pub use tools::testing::check_tests;
