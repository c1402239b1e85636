//! One port of one home server: the way there, and the monitor that probes it while it is not alive.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Instant;

use radgate_radius::{Dictionary, PacketCode, Pair, PairList};

use super::admission::Permit;
use super::datagram::Sockets;
use super::failure::Failure;
use super::health::MonitorStep;
use super::port::Port;
use super::settings::HomeSettings;
use super::trunk::Trunk;
use crate::net::address::HostAndPort;
use crate::net::transport::Connector;

pub(super) struct Endpoint {
    pub(super) port: Arc<Port>,
    route: Route,
}

enum Route {
    Datagram(Arc<Sockets>),
    Stream(Arc<Trunk>),
}

impl Endpoint {
    pub(super) fn new(
        settings: Arc<HomeSettings>,
        address: &HostAndPort,
        connector: Option<Arc<dyn Connector>>,
    ) -> Self {
        let port = Arc::new(Port::new(settings, address));
        let route = if port.settings.transport.is_stream() {
            Route::Stream(Arc::new(Trunk::new(port.clone(), connector)))
        } else {
            Route::Datagram(Arc::new(Sockets::new(port.clone())))
        };
        Self { port, route }
    }

    /// New connections use it, and the open ones are checked against it.
    pub(super) fn set_connector(&self, connector: Option<Arc<dyn Connector>>) {
        if let Route::Stream(trunk) = &self.route {
            trunk.set_connector(connector);
        }
    }

    /// Sends a request and waits for its reply, for the response window at most.
    pub(super) async fn exchange<'p>(
        self: &Arc<Self>,
        address: SocketAddr,
        permit: &mut Permit<'_>,
        code: PacketCode,
        attributes: impl Iterator<Item = &'p Pair>,
        dictionary: &Dictionary,
    ) -> Result<(PacketCode, PairList), Failure> {
        let _outstanding = self.port.count_outstanding();
        let outcome = match &self.route {
            Route::Datagram(sockets) => {
                sockets
                    .exchange(address, permit, code, attributes, dictionary)
                    .await
            }
            // Boxed, so that it adds nothing to the size of a request that goes in a datagram.
            Route::Stream(trunk) => {
                Box::pin(trunk.exchange(permit, code, attributes, dictionary)).await
            }
        };
        if outcome.is_err() && self.port.claim_monitor() {
            tokio::spawn(monitor(Arc::downgrade(self)));
        }
        outcome
    }

    /// Whether it answers Status-Server.
    async fn probe(&self) -> bool {
        let settings = &self.port.settings;
        let timeout = settings.response_window.min(settings.health.check_interval);
        match &self.route {
            Route::Datagram(sockets) => sockets.probe(timeout).await,
            Route::Stream(trunk) => trunk.probe(timeout).await,
        }
    }
}

/// Probes a server that is not alive, and keeps its timers, until it is alive again or a reload
/// has dropped it.
async fn monitor(monitored: Weak<Endpoint>) {
    while let Some(endpoint) = monitored.upgrade() {
        let port = endpoint.port.clone();
        match port.next_step() {
            MonitorStep::None => return,
            MonitorStep::Probe => {
                let answered = endpoint.probe().await;
                port.update_health(|health| health.probed(answered, Instant::now()));
            }
            MonitorStep::WaitUntil(wake) => {
                drop(endpoint);
                // Either way, it is time to look again.
                let _ = tokio::time::timeout_at(wake.into(), port.health_changed.notified()).await;
            }
        }
    }
}
