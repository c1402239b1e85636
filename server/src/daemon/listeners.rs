//! The listeners of RADIUS and TACACS+, which follow the configuration from reload to reload.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use anyhow::{Context, Result};
use socket2::SockRef;

use crate::admin::UdpPort;
use crate::config::{Config, Listen};
use crate::engine::{ListenerHandler, Server};
use crate::net::transport::{BindError, Binding, Listener, Socket};

pub(super) struct Listeners {
    server: Arc<Server>,
    open: Vec<Bound>,
    /// The sockets that a reload has removed, which may still have replies to send.
    retired: Vec<(Binding, Weak<Socket>)>,
}

pub(super) struct Bound {
    binding: Binding,
    listener: Box<dyn Listener>,
}

impl Listeners {
    pub(super) fn new(server: Arc<Server>) -> Self {
        Self {
            server,
            open: Vec::new(),
            retired: Vec::new(),
        }
    }

    /// Binds what a configuration that is not live yet adds. Dropping the result changes nothing.
    pub(super) fn bind_new(&self, config: &Config) -> Result<Vec<Bound>> {
        let is_new = |listen: &&Listen| self.open.iter().all(|old| old.binding != listen.binding);
        let mut new: Vec<_> = config.listeners.iter().filter(is_new).collect();
        new.sort_by_key(|listen| listen.binding.is_stream);
        new.into_iter()
            .map(|listen| self.bind(listen, config))
            .collect()
    }

    /// For when `config` has gone live: starts its listeners, and closes those that it no longer has.
    pub(super) fn follow(&mut self, config: &Config, added: Vec<Bound>) -> Result<()> {
        let is_gone = |bound: &mut Bound| config.listener(bound.binding).is_none();
        let mut gone: Vec<_> = self.open.extract_if(.., is_gone).collect();
        for Bound { listener, .. } in &mut gone {
            listener.release_address();
            listener.stop();
        }
        self.retired.retain(|(_, socket)| socket.strong_count() > 0);
        let (streams, datagrams): (Vec<_>, Vec<_>) =
            gone.into_iter().partition(|bound| bound.binding.is_stream);
        // First, or the kernel would go on completing connections that nobody accepts.
        for bound in streams {
            let address = self.retire(bound);
            tracing::info!("No longer taking connections on {address}");
        }
        self.open.extend(added);
        let started = self.serve(config.settings.workers);
        for bound in datagrams {
            let address = self.retire(bound);
            tracing::info!("No longer listening on {address}");
        }
        started
    }

    pub(super) fn udp_ports(&self) -> Vec<UdpPort> {
        let bound = self.open.iter().filter(|bound| !bound.binding.is_stream);
        bound
            .filter_map(|bound| UdpPort::of(&bound.listener.socket()))
            .collect()
    }

    pub(super) fn stop(&mut self) {
        for Bound { listener, .. } in &mut self.open {
            listener.stop();
        }
    }

    /// Returns when they have handed on what they had taken in.
    pub(super) fn join(mut self) {
        self.open.sort_by_key(|bound| !bound.binding.is_stream);
        for Bound { listener, .. } in self.open {
            listener.join();
        }
    }

    fn retire(&mut self, Bound { binding, listener }: Bound) -> SocketAddr {
        self.retired
            .push((binding, Arc::downgrade(&listener.socket())));
        listener.join();
        binding.address
    }

    fn serve(&mut self, workers: usize) -> Result<()> {
        let _runtime = self.server.runtime.enter();
        for Bound { listener, .. } in &mut self.open {
            listener.serve(workers).context("cannot start a thread")?;
        }
        Ok(())
    }

    fn bind(&self, listen: &Listen, config: &Config) -> Result<Bound> {
        let Listen {
            binding, transport, ..
        } = *listen;
        let _runtime = self.server.runtime.enter();
        let handler = ListenerHandler::new(self.server.clone(), binding);
        let listener = transport
            .bind(binding, &self.displaced_by(binding, config), handler)
            .map_err(|error| BindError {
                place: listen.place.clone(),
                address: binding.address,
                error,
            })?;
        let bound = SockRef::from(&listener.socket()).local_addr()?;
        let (service, address) = (
            listen.service.name(),
            bound.as_socket().unwrap_or(binding.address),
        );
        if binding.is_stream {
            tracing::info!(
                "Listening for {service} over {} on {address}",
                transport.name()
            );
        } else {
            tracing::info!("Listening for {service} on {address}");
        }
        Ok(Bound { binding, listener })
    }

    /// Our sockets on the same port that are on their way out.
    fn displaced_by(&self, new: Binding, config: &Config) -> Vec<Arc<Socket>> {
        let shares_port = |old: Binding| {
            old.is_stream == new.is_stream && old.address.port() == new.address.port()
        };
        let retired = self.retired.iter().filter(|(old, _)| shares_port(*old));
        let retiring = self
            .open
            .iter()
            .filter(|old| shares_port(old.binding) && config.listener(old.binding).is_none());
        retired
            .filter_map(|(_, socket)| socket.upgrade())
            .chain(retiring.map(|old| old.listener.socket()))
            .collect()
    }
}
