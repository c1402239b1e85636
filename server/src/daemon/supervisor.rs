//! Starts, reloads and stops the server.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use futures_util::FutureExt;
use jiff::Timestamp;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use radgate_pipeline::{ClientsChanged, Host, Services};
use radgate_source::Diagnostic;
use tokio::runtime::{self, Runtime};
use tokio::sync::{mpsc, watch};

use crate::admin::{AdminHost, Gate, ReloadRequest};
use crate::config::{Config, Loaded};
use crate::engine::sockets::Sockets;
use crate::engine::{Phase, Server, discard_totals};
use crate::telemetry::logging;

pub(crate) struct Supervisor {
    server: Arc<Server>,
    services: Services,
    /// As the files have it. The server's own also has the stored clients.
    loaded: Arc<Config>,
    pub(crate) sockets: Sockets,
    /// From the first configuration that needs it.
    admin: Option<AdminHost>,
    reloads: mpsc::Sender<ReloadRequest>,
    reload_requests: mpsc::Receiver<ReloadRequest>,
    runtime: Runtime,
}

impl Supervisor {
    pub(crate) fn start(
        config: Config,
        services: Services,
        traces_everything: bool,
    ) -> Result<Self> {
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(config.settings.workers)
            .thread_name("waiting")
            .enable_all()
            .build()?;
        let config = Arc::new(config);
        let started_at = Timestamp::now();
        let server = Arc::new(Server {
            config: ArcSwap::new(config.clone()),
            runtime: runtime.handle().clone(),
            occupancy: Default::default(),
            started_at,
            loaded_at: started_at.as_second().into(),
            traces_everything,
            phase: watch::Sender::new(Phase::Serving),
        });
        let (reloads, reload_requests) = mpsc::channel(1);
        let mut supervisor = Self {
            sockets: Sockets::new(server.clone()),
            server,
            services,
            loaded: config.clone(),

            admin: None,
            reloads,
            reload_requests,
            runtime,
        };
        let added = supervisor.sockets.bind_new(&config)?;
        let gates = supervisor.bind_new_gates(&config)?;
        raise_file_limit();
        supervisor.start_modules(&config);
        for mut feed in config.client_feeds() {
            // The first attempt has a deadline, and a failure ends it too.
            let _ = supervisor.runtime.block_on(feed.wait_for(Option::is_some));
        }
        let changed = supervisor.services.get::<ClientsChanged>();
        let _seen = changed.0.notified().now_or_never();
        supervisor.publish();
        supervisor.sockets.follow(&config, added);
        supervisor.open_gates(&config, gates);
        supervisor.sockets.staff(&config)?;
        Ok(supervisor)
    }

    /// Waits until the admin API asks for a reload.
    pub(crate) async fn reload_request(&mut self) -> Option<ReloadRequest> {
        self.reload_requests.recv().await
    }

    pub(crate) fn reload(&mut self, directory: &Path, request: Option<ReloadRequest>) {
        let Loaded {
            config,
            mut diagnostics,
        } = Config::load(directory, &self.services);
        logging::diagnostics(&diagnostics);
        let has_errors = config.is_none();
        let swapped = config
            .context("the configuration has errors")
            .and_then(|config| self.swap_in(config));
        let applied = swapped.is_ok();
        let outcome = swapped.and_then(|config| self.sockets.staff(&config));
        if let (Err(error), false) = (&outcome, has_errors) {
            diagnostics.push(Diagnostic::without_place(format!("{error:#}")));
        }
        let report = self
            .admin
            .as_ref()
            .map(|admin| admin.note_reload(applied, &diagnostics));
        match outcome {
            Ok(()) => log::info!("Reloaded the configuration"),
            Err(error) if applied => log::error!("Reloaded the configuration, but {error:#}"),
            Err(error) => log::error!("Reload failed, so the old configuration stays: {error:#}"),
        }
        if let Some((request, report)) = request.zip(report) {
            // Whoever asked may have left.
            let _ = request.send(report);
        }
    }

    /// Whatever can fail comes before the swap, so a broken configuration changes nothing.
    fn swap_in(&mut self, mut config: Config) -> Result<Arc<Config>> {
        let added = self.sockets.bind_new(&config)?;
        let gates = self.bind_new_gates(&config)?;
        config.inherit(&self.server.config.load());
        logging::set_format(config.settings.log_format);
        let config = Arc::new(config);
        self.start_modules(&config);
        self.loaded = config.clone();
        self.publish();
        self.sockets.follow(&config, added);
        self.server.phase.send_replace(Phase::Serving);
        self.server
            .loaded_at
            .store(Timestamp::now().as_second(), Ordering::Relaxed);
        self.open_gates(&config, gates);
        Ok(config)
    }

    /// Takes in a change among the stored clients. No file is read.
    pub(crate) fn refresh_clients(&self) {
        self.publish();
        self.server.phase.send_replace(Phase::Serving);
    }

    fn publish(&self) {
        let live = &self.server.config;
        live.store(self.loaded.with_stored_clients(&live.load()));
    }

    /// Takes no new requests, and waits for the open ones.
    pub(crate) fn stop(mut self) {
        log::info!("Stopping");
        drop(self.reload_requests);
        self.sockets.close_doors();
        self.server.phase.send_replace(Phase::Stopping);
        self.sockets.dismiss_workers();
        let settings = &self.server.config.load().settings;
        let deadline = Instant::now() + settings.max_request_time + settings.reject_delay;
        let is_busy = || self.server.occupancy.total() > 0 || !self.server.phase.is_closed();
        while is_busy() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
        for total in discard_totals().filter(|total| total.count > 0) {
            log::info!(reason = total.reason, total = total.count; "Discarded since the start");
        }
        if let Some(admin) = self.admin {
            admin.stop();
        }
        self.runtime.shutdown_background();
    }

    /// Readies all that the requests of `config` will use.
    fn start_modules(&mut self, config: &Arc<Config>) {
        if let Some(admin) = &mut self.admin {
            admin.configure(config, &self.services);
        }
        let _runtime = self.runtime.enter();
        let host: Arc<dyn Host> = config.clone();
        for instance in config.pipeline.instances() {
            if let Some(module) = instance.capabilities().start {
                module.start(&host);
            }
        }
        for (_, settings) in config.tls_settings() {
            settings.start();
        }
    }

    fn bind_new_gates(&mut self, config: &Config) -> Result<Vec<Gate>> {
        if self.admin.is_none() && AdminHost::is_needed(config, &self.services) {
            let (server, reloads) = (self.server.clone(), self.reloads.clone());
            self.admin = Some(AdminHost::new(server, &self.services, reloads)?);
        }
        self.admin
            .as_ref()
            .map_or(Ok(Vec::new()), |admin| admin.bind_new(config))
    }

    fn open_gates(&mut self, config: &Config, added: Vec<Gate>) {
        let Some(admin) = &mut self.admin else {
            return;
        };
        admin.set_udp_ports(self.sockets.udp_ports(config));
        admin.follow(config, added);
    }
}

/// Each connection is an open file, and the usual soft limit is 1024.
fn raise_file_limit() {
    let limit = Resource::RLIMIT_NOFILE;
    if let Err(error) = getrlimit(limit).and_then(|(_, hard)| setrlimit(limit, hard, hard)) {
        log::warn!("cannot raise the limit on open files: {error}");
    }
}
