use std::process::ExitCode;

use anyhow::Result;
use clap::Args;

use super::options::{Directory, load_or_explain};
use crate::daemon;

#[derive(Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    directory: Directory,
    /// Trace every request in the log
    #[arg(short = 'X', long)]
    trace: bool,
}

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode> {
    let directory = arguments.directory.path();
    daemon::serve(directory, arguments.trace, |services| {
        load_or_explain(directory, services)
    })
}
