use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Args;
use radgate_pipeline::{ClientsChanged, Services};
use tokio::signal::unix::{SignalKind, signal};

use super::options::{Directory, load_or_explain};
use crate::admin::ReloadRequest;
use crate::daemon::Supervisor;
use crate::daemon::systemd;
use crate::telemetry::logging;

#[derive(Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    directory: Directory,
    /// Trace every request in the log
    #[arg(short = 'X', long)]
    trace: bool,
}

enum Event {
    Stop,
    Reload(Option<ReloadRequest>),
    ClientsChanged,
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
    let clients_changed = services.get::<ClientsChanged>();
    let mut supervisor = Supervisor::start(config, services, arguments.trace)?;
    log::info!("Ready to process requests");
    systemd::ready();

    loop {
        let event = control.block_on(async {
            tokio::select! {
                biased;
                _ = terminate.recv() => Event::Stop,
                _ = interrupt.recv() => Event::Stop,
                _ = hangup.recv() => Event::Reload(None),
                Some(request) = supervisor.reload_request() => Event::Reload(Some(request)),
                () = clients_changed.0.notified() => Event::ClientsChanged,
            }
        });
        match event {
            Event::Stop => break,
            Event::Reload(request) => {
                systemd::reloading();
                supervisor.reload(directory, request);
                systemd::ready();
            }
            Event::ClientsChanged => supervisor.refresh_clients(),
        }
    }
    systemd::stopping();
    supervisor.stop();
    Ok(ExitCode::SUCCESS)
}
