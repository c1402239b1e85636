//! The sockets of RADIUS and TACACS+, which follow the configuration from reload to reload.

use std::sync::{Arc, Weak};

use anyhow::{Context, Result};
use radgate_source::Place;

use super::Server;
use super::door::Door;
use super::listener::{Listener, Staffed};
use crate::admin::UdpPort;
use crate::config::{Binding, Config};
use crate::net::udp;

pub(crate) struct Sockets {
    server: Arc<Server>,
    pub(crate) listeners: Vec<Staffed>,
    doors: Vec<Door>,
    /// Those that a reload has removed, and that still have replies to send.
    retired: Vec<Weak<Listener>>,
}

/// Bound for a configuration that is not live yet. Dropping them changes nothing.
pub(crate) struct Added {
    listeners: Vec<Staffed>,
    doors: Vec<Door>,
}

impl Sockets {
    pub(crate) fn new(server: Arc<Server>) -> Self {
        Self {
            server,
            listeners: Vec::new(),
            doors: Vec::new(),
            retired: Vec::new(),
        }
    }

    pub(crate) fn bind_new(&self, config: &Config) -> Result<Added> {
        Ok(Added {
            listeners: self.bind_new_listeners(config)?,
            doors: self.bind_new_doors(config)?,
        })
    }

    /// For when `config` has gone live: opens its new doors, and closes those that it no longer has.
    pub(crate) fn follow(&mut self, config: &Config, added: Added) {
        self.listeners.extend(added.listeners);
        self.doors.extend(added.doors);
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

    /// Gives each UDP listener its threads, and retires those that `config` no longer has.
    pub(crate) fn staff(&mut self, config: &Config) -> Result<()> {
        for staffed in &mut self.listeners {
            match config.listener(staffed.listener.binding) {
                Some(listen) => staffed
                    .staff(listen, config.settings.workers)
                    .context("cannot start a thread")?,
                None => {
                    udp::stop_receiving(&staffed.listener.socket);
                    staffed.dismiss_from(0);
                }
            }
        }
        let is_gone = |staffed: &mut Staffed| config.listener(staffed.listener.binding).is_none();
        for mut retired in self.listeners.extract_if(.., is_gone) {
            retired.join_dismissed();
            self.retired.retain(|earlier| earlier.strong_count() > 0);
            self.retired.push(Arc::downgrade(&retired.listener));
            let address = retired.listener.binding.address;
            log::info!("No longer listening on {address}");
        }
        Ok(())
    }

    pub(crate) fn udp_ports(&self, config: &Config) -> Vec<UdpPort> {
        self.udp_listeners()
            .filter(|listener| config.listener(listener.binding).is_some())
            .filter_map(|listener| UdpPort::of(&listener.socket))
            .collect()
    }

    pub(crate) fn close_doors(&mut self) {
        for door in self.doors.drain(..) {
            door.close(&self.server);
        }
    }

    /// Returns when they have served what the UDP sockets had taken in.
    pub(crate) fn dismiss_workers(&mut self) {
        for staffed in &self.listeners {
            staffed.dismiss_from(0);
        }
        self.listeners.iter_mut().for_each(Staffed::join_dismissed);
    }

    fn udp_listeners(&self) -> impl Iterator<Item = &Arc<Listener>> {
        self.listeners.iter().map(|staffed| &staffed.listener)
    }

    fn bind_new_listeners(&self, config: &Config) -> Result<Vec<Staffed>> {
        let mut retiring: Vec<_> = self.retired.iter().filter_map(Weak::upgrade).collect();
        let is_gone = |old: &&Arc<Listener>| config.listener(old.binding).is_none();
        retiring.extend(self.udp_listeners().filter(is_gone).cloned());
        let mut added = Vec::new();
        for listen in &config.listeners {
            let binding = listen.binding;
            if binding.is_stream || self.udp_listeners().any(|old| old.binding == binding) {
                continue;
            }
            let displaced: Vec<_> = retiring
                .iter()
                .filter(|old| old.binding.address.port() == binding.address.port())
                .map(|old| &old.socket)
                .collect();
            let socket = udp::bind(binding, &displaced)
                .map_err(|error| cannot_listen(&listen.place, binding, &error))?;
            let (service, address) = (listen.service.name(), socket.local_addr()?);
            log::info!("Listening for {service} on {address}");
            added.push(Staffed::new(self.server.clone(), binding, socket));
        }
        Ok(added)
    }

    fn bind_new_doors(&self, config: &Config) -> Result<Vec<Door>> {
        let _runtime = self.server.runtime.enter();
        let mut added = Vec::new();
        for listen in &config.listeners {
            let binding = listen.binding;
            if !binding.is_stream || self.doors.iter().any(|door| door.binding == binding) {
                continue;
            }
            let displaced: Vec<_> = self
                .doors
                .iter()
                .filter(|old| old.binding.address.port() == binding.address.port())
                .filter(|old| config.listener(old.binding).is_none())
                .collect();
            let door = Door::bind(binding, &displaced)
                .map_err(|error| cannot_listen(&listen.place, binding, &error))?;
            let (service, transport) = (listen.service.name(), listen.transport.name());
            let address = door.address()?;
            log::info!("Listening for {service} over {transport} on {address}");
            added.push(door);
        }
        Ok(added)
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
