use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Args;
use radgate_pipeline::Services;
use tokio::signal::unix::{SignalKind, signal};

use super::{Directory, load_or_explain};
use crate::logging;
use crate::serve::Supervisor;

#[derive(Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    directory: Directory,
    /// Trace every request in the log
    #[arg(short = 'X', long)]
    trace: bool,
}

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode> {
    // Signals have a runtime of their own, so that they are caught from the very start and are
    // heard however busy the requests keep theirs.
    let control = tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .build()?;
    let listen_for = |kind| {
        control
            .block_on(async { signal(kind) })
            .context("cannot catch signals")
    };
    let mut hangup = listen_for(SignalKind::hangup())?;

    let (directory, services) = (arguments.directory.path(), Services::default());
    let Some((config, warnings)) = load_or_explain(directory, &services) else {
        return Ok(ExitCode::FAILURE);
    };
    let mut terminate = listen_for(SignalKind::terminate())?;
    let mut interrupt = listen_for(SignalKind::interrupt())?;
    let _log = logging::start(config.settings.log_format)?;
    logging::diagnostics(&warnings);
    let mut supervisor = Supervisor::start(config, services, arguments.trace)?;
    log::info!("Ready to process requests");

    while control.block_on(async {
        tokio::select! {
            biased;
            _ = terminate.recv() => false,
            _ = interrupt.recv() => false,
            _ = hangup.recv() => true,
        }
    }) {
        supervisor.reload(directory);
    }
    supervisor.stop();
    Ok(ExitCode::SUCCESS)
}
