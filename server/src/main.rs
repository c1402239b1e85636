//! The `radgate` command: configuration, listeners, the proxy and the admin's tools.

mod client;
mod commands;
mod config;
mod logging;
mod proxy;
mod recent;
mod registry;
mod serve;
mod udp;

use std::process::ExitCode;

fn main() -> ExitCode {
    commands::run().unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
