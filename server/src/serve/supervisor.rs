use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use futures_util::FutureExt;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use radgate_pipeline::{ClientsChanged, Host, Services};
use tokio::runtime::{self, Runtime};
use tokio::sync::watch;

use super::door::Door;
use super::listener::{Listener, Staffed};
use super::{Phase, Server, discard};
use crate::config::{Config, Listen, Loaded};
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
        let server = Arc::new(Server {
            config: ArcSwap::new(config.clone()),
            runtime: runtime.handle().clone(),
            occupancy: Default::default(),
            traces_everything,
            phase: watch::Sender::new(Phase::Serving),
        });
        let mut supervisor = Self {
            server,
            services,
            loaded: config.clone(),
            listeners: Vec::new(),
            doors: Vec::new(),
            retired: Vec::new(),
            runtime,
        };
        supervisor.listeners = supervisor.bind_new_listeners(&config)?;
        supervisor.doors = supervisor.bind_new_doors(&config)?;
        raise_file_limit();
        supervisor.start_modules(&config);
        for mut feed in config.client_feeds() {
            // The first attempt has a deadline, and a failure ends it too.
            let _ = supervisor.runtime.block_on(feed.wait_for(Option::is_some));
        }
        let changed = supervisor.services.get::<ClientsChanged>();
        let _seen = changed.0.notified().now_or_never();
        supervisor.publish();
        supervisor.open_doors(&config);
        supervisor.staff_listeners(&config)?;
        Ok(supervisor)
    }

    /// Whatever can fail comes before the swap, so a broken configuration changes nothing.
    pub(crate) fn reload(&mut self, directory: &Path) {
        let Loaded {
            config,
            diagnostics,
        } = Config::load(directory, &self.services);
        logging::diagnostics(&diagnostics);
        let prepared = config
            .context("the configuration has errors")
            .and_then(|config| {
                Ok((
                    self.bind_new_listeners(&config)?,
                    self.bind_new_doors(&config)?,
                    config,
                ))
            });
        let (added, doors, mut config) = match prepared {
            Ok(prepared) => prepared,
            Err(error) => {
                return log::error!("Reload failed, so the old configuration stays: {error:#}");
            }
        };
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
        match self.staff_listeners(&config) {
            Ok(()) => log::info!("Reloaded the configuration"),
            Err(error) => log::error!("Reloaded the configuration, but {error:#}"),
        }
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
        for (reason, total) in discard::totals().filter(|(_, total)| *total > 0) {
            log::info!(reason, total; "Discarded since the start");
        }
        self.runtime.shutdown_background();
    }

    fn start_modules(&self, config: &Arc<Config>) {
        let _runtime = self.runtime.enter();
        let host: Arc<dyn Host> = config.clone();
        for instance in config.pipeline.instances() {
            instance.module.start(&host);
        }
        let acceptors = (config.listeners.iter()).filter_map(|listen| listen.acceptor.as_ref());
        let of_listeners = acceptors.map(|acceptor| acceptor.settings());
        for settings in of_listeners.chain(config.homes.tls_settings()) {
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
                .map_err(|error| cannot_listen(listen, &error))?;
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
            let door =
                Door::bind(binding, &displaced).map_err(|error| cannot_listen(listen, &error))?;
            let (service, transport) = (listen.service.name(), listen.transport.name());
            log::info!(
                "Listening for {service} over {transport} on {}",
                door.address()?
            );
            added.push(door);
        }
        Ok(added)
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

fn cannot_listen(listen: &Listen, error: &std::io::Error) -> anyhow::Error {
    let hint = match error.kind() {
        std::io::ErrorKind::AddrInUse => "; is another RADIUS server running?",
        _ => "",
    };
    let (place, address) = (&listen.place, listen.binding.address);
    anyhow::anyhow!("{place}: cannot listen on {address}: {error}{hint}")
}

/// Each connection is an open file, and the usual soft limit is 1024.
fn raise_file_limit() {
    let limit = Resource::RLIMIT_NOFILE;
    if let Err(error) = getrlimit(limit).and_then(|(_, hard)| setrlimit(limit, hard, hard)) {
        log::warn!("cannot raise the limit on open files: {error}");
    }
}
