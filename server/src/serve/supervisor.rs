use std::path::Path;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use futures_util::FutureExt;
use jiff::Timestamp;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use radgate_pipeline::text::{Diagnostic, Place};
use radgate_pipeline::{ClientsChanged, Host, Services};
use tokio::runtime::{self, Runtime};
use tokio::sync::{mpsc, watch};

use super::door::Door;
use super::listener::{Listener, Staffed};
use super::{Phase, Server, discard_totals};
use crate::admin::{AdminHost, Gate, ReloadRequest, UdpPort};
use crate::config::{Binding, Config, Listen, Loaded};
use crate::{logging, udp};

/// Starts, reloads and stops the server.
pub(crate) struct Supervisor {
    server: Arc<Server>,
    services: Services,
    /// As the files have it. The server's own also has the stored clients.
    loaded: Arc<Config>,
    pub(super) listeners: Vec<Staffed>,
    doors: Vec<Door>,
    /// Sockets that a reload has removed, and that still have replies to send.
    retired: Vec<Weak<Listener>>,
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
            server,
            services,
            loaded: config.clone(),
            listeners: Vec::new(),
            doors: Vec::new(),
            retired: Vec::new(),
            admin: None,
            reloads,
            reload_requests,
            runtime,
        };
        supervisor.listeners = supervisor.bind_new_listeners(&config)?;
        supervisor.doors = supervisor.bind_new_doors(&config)?;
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
        supervisor.open_gates(&config, gates);
        supervisor.open_doors(&config);
        supervisor.staff_listeners(&config)?;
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
        let outcome = swapped.and_then(|config| self.staff_listeners(&config));
        if let (Err(error), false) = (&outcome, has_errors) {
            diagnostics.push(Diagnostic::without_place(format!("{error:#}")));
        }
        let report = (self.admin.as_ref()).map(|admin| admin.note_reload(applied, &diagnostics));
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
        let added = self.bind_new_listeners(&config)?;
        let doors = self.bind_new_doors(&config)?;
        let gates = self.bind_new_gates(&config)?;
        config.inherit(&self.server.config.load());
        logging::set_format(config.settings.log_format);
        let config = Arc::new(config);
        self.start_modules(&config);
        self.loaded = config.clone();
        self.publish();
        self.listeners.extend(added);
        self.doors.extend(doors);
        self.open_doors(&config);
        self.server.phase.send_replace(Phase::Serving);
        (self.server.loaded_at).store(Timestamp::now().as_second(), Ordering::Relaxed);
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
        for door in self.doors.drain(..) {
            door.close(&self.server);
        }
        self.server.phase.send_replace(Phase::Stopping);
        self.listeners
            .iter()
            .for_each(|listener| listener.dismiss_from(0));
        self.listeners.iter_mut().for_each(Staffed::join_dismissed);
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

    fn start_modules(&self, config: &Arc<Config>) {
        let _runtime = self.runtime.enter();
        let host: Arc<dyn Host> = config.clone();
        for instance in config.pipeline.instances() {
            instance.module.start(&host);
        }
        for (_, settings) in config.tls_settings() {
            settings.save_demo_certificates();
        }
    }

    fn bind_new_listeners(&self, config: &Config) -> Result<Vec<Staffed>> {
        let is_bound = |listen: &&Listen| {
            self.listeners
                .iter()
                .any(|old| old.listener.binding == listen.binding)
        };
        let is_kept = |old: &Listener| {
            config
                .listeners
                .iter()
                .any(|listen| listen.binding == old.binding)
        };
        let mut retiring: Vec<_> = self.retired.iter().filter_map(Weak::upgrade).collect();
        for Staffed { listener, .. } in &self.listeners {
            if !is_kept(listener) {
                retiring.push(listener.clone());
            }
        }
        let mut added = Vec::new();
        let over_udp = config
            .listeners
            .iter()
            .filter(|listen| !listen.binding.is_stream);
        for listen in over_udp.filter(|listen| !is_bound(listen)) {
            let address = listen.binding.address;
            let on_same_port = retiring
                .iter()
                .filter(|old| old.binding.address.port() == address.port());
            let displaced: Vec<_> = on_same_port.map(|old| &old.socket).collect();
            let socket = udp::bind(listen.binding, &displaced)
                .map_err(|error| cannot_listen(&listen.place, listen.binding, &error))?;
            log::info!(
                "Listening for {} on {}",
                listen.service.name(),
                socket.local_addr()?
            );
            added.push(Staffed::new(self.server.clone(), listen.binding, socket));
        }
        Ok(added)
    }

    fn bind_new_doors(&self, config: &Config) -> Result<Vec<Door>> {
        let _runtime = self.runtime.enter();
        let mut added = Vec::new();
        for listen in &config.listeners {
            let binding = listen.binding;
            if !binding.is_stream || self.doors.iter().any(|door| door.binding == binding) {
                continue;
            }
            let displaced: Vec<_> = (self.doors.iter())
                .filter(|old| old.binding.address.port() == binding.address.port())
                .filter(|old| config.listener(old.binding).is_none())
                .collect();
            let door = Door::bind(binding, &displaced)
                .map_err(|error| cannot_listen(&listen.place, listen.binding, &error))?;
            let (service, transport) = (listen.service.name(), listen.transport.name());
            log::info!(
                "Listening for {service} over {transport} on {}",
                door.address()?
            );
            added.push(door);
        }
        Ok(added)
    }

    fn bind_new_gates(&mut self, config: &Config) -> Result<Vec<Gate>> {
        if self.admin.is_none() && AdminHost::is_needed(config, &self.services) {
            let (server, reloads) = (self.server.clone(), self.reloads.clone());
            self.admin = Some(AdminHost::new(server, &self.services, reloads)?);
        }
        (self.admin.as_ref()).map_or(Ok(Vec::new()), |admin| admin.bind_new(config))
    }

    fn open_gates(&mut self, config: &Config, added: Vec<Gate>) {
        let Some(admin) = &mut self.admin else {
            return;
        };
        let ports = (self.listeners.iter().map(|staffed| &staffed.listener))
            .filter(|listener| config.listener(listener.binding).is_some())
            .filter_map(|listener| UdpPort::of(&listener.socket));
        admin.set_udp_ports(ports.collect());
        admin.follow(config, added, &self.services);
    }

    /// Opens the new doors, and closes those that `config` no longer has.
    fn open_doors(&mut self, config: &Config) {
        let is_gone = |door: &mut Door| config.listener(door.binding).is_none();
        for door in self.doors.extract_if(.., is_gone) {
            let address = door.binding.address;
            door.close(&self.server);
            log::info!("No longer taking connections on {address}");
        }
        for door in &mut self.doors {
            door.open(&self.server);
        }
    }

    /// Gives each listener its threads, and retires those that `config` no longer has.
    fn staff_listeners(&mut self, config: &Config) -> Result<()> {
        let wanted = |staffed: &Staffed| {
            config
                .listeners
                .iter()
                .find(|listen| listen.binding == staffed.listener.binding)
        };
        for staffed in &mut self.listeners {
            match wanted(staffed) {
                Some(listen) => staffed
                    .staff(listen, config.settings.workers)
                    .context("cannot start a thread")?,
                None => {
                    udp::stop_receiving(&staffed.listener.socket);
                    staffed.dismiss_from(0);
                }
            }
        }
        for mut retired in self
            .listeners
            .extract_if(.., |staffed| wanted(staffed).is_none())
        {
            retired.join_dismissed();
            self.retired.retain(|earlier| earlier.strong_count() > 0);
            self.retired.push(Arc::downgrade(&retired.listener));
            log::info!(
                "No longer listening on {}",
                retired.listener.binding.address
            );
        }
        Ok(())
    }
}

pub(crate) fn cannot_listen(
    place: &Place,
    binding: Binding,
    error: &std::io::Error,
) -> anyhow::Error {
    let hint = match error.kind() {
        std::io::ErrorKind::AddrInUse => "; is another RADIUS server running?",
        _ => "",
    };
    let address = binding.address;
    anyhow::anyhow!("{place}: cannot listen on {address}: {error}{hint}")
}

/// Each connection is an open file, and the usual soft limit is 1024.
fn raise_file_limit() {
    let limit = Resource::RLIMIT_NOFILE;
    if let Err(error) = getrlimit(limit).and_then(|(_, hard)| setrlimit(limit, hard, hard)) {
        log::warn!("cannot raise the limit on open files: {error}");
    }
}
