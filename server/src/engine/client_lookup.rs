//! Looks up a dynamic client, and waits until the server serves it.
//!
//! A client that is found becomes part of a new running configuration, as a stored one does. So its
//! later packets take the way of any other client's, and pay nothing for how it came.

use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::FutureExt;
use radgate_pipeline::{ClientsChanged, Request, flow};

use super::found_clients::{FoundClients, LookupError, Outcome};
use super::server::{Clock, Phase, RunningConfig, Server};
use crate::config::{Client, ClientId, DynamicSettings, Listen, found_client};
use crate::telemetry::log_trace;

/// Clients whose lifetimes end within one of these go together.
const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);

/// An address that a listener has heard from.
struct Sender {
    server: Arc<Server>,
    running: Arc<RunningConfig>,
    network: ClientId,
    settings: DynamicSettings,
    source: SocketAddr,
    destination: SocketAddr,
}

/// `None` unless `source` is in a dynamic network of the listener, and has no client there. Once
/// the future has succeeded, the server's current configuration has the client.
pub(super) fn look_up(
    server: &Arc<Server>,
    running: &Arc<RunningConfig>,
    listen: &Listen,
    source: SocketAddr,
    destination: SocketAddr,
) -> Option<Result<impl Future<Output = Outcome> + Send + use<>, LookupError>> {
    let clients = &running.config.clients;
    let network = clients.dynamic_network_of(listen, source.ip())?;
    let settings = *clients.get(network).dynamic_settings()?;
    let now = (server.clock.instant)();
    let begun = running.found.begin(network, &settings, source.ip(), now);
    Some(begun.map(|mut lookup| {
        if lookup.is_new {
            let sender = Sender {
                server: server.clone(),
                running: running.clone(),
                network,
                settings,
                source,
                destination,
            };
            server.runtime.spawn(sender.run());
        }
        async move {
            let ended = lookup.outcome.wait_for(Option::is_some).await;
            let outcome = ended.ok().and_then(|outcome| outcome.clone());
            outcome.unwrap_or(Err(LookupError::Interrupted))
        }
    }))
}

/// Drops what has outlived its time, for as long as the configuration is in service.
pub(crate) fn start_expiry(server: &Server, running: &RunningConfig) {
    let clients = &running.config.clients;
    if clients.iter().any(|it| it.dynamic_settings().is_some()) {
        let found = Arc::downgrade(&running.found);
        let changed = running.config.clients_changed.clone();
        server.runtime.spawn(expire(found, changed, server.clock));
    }
}

async fn expire(found: Weak<FoundClients>, changed: Arc<ClientsChanged>, clock: Clock) {
    while let Some(has_gone) = found.upgrade().map(|it| it.expire((clock.instant)())) {
        if has_gone {
            changed.0.notify_one();
        }
        tokio::time::sleep(EXPIRY_INTERVAL).await;
    }
}

impl Sender {
    async fn run(self) {
        let timeout = self.running.config.settings.max_request_time;
        let guarded = AssertUnwindSafe(self.find_and_add()).catch_unwind();
        let outcome = match tokio::time::timeout(timeout, guarded).await {
            Ok(Ok(outcome)) => outcome,
            Ok(Err(_)) => Err(LookupError::Panicked),
            Err(_) => Err(LookupError::TimedOut),
        };
        let retry_at = (self.server.clock.instant)() + self.settings.retry_interval;
        let found = &self.running.found;
        found.end(self.network, self.source.ip(), outcome, retry_at);
    }

    async fn find_and_add(&self) -> Outcome {
        let client = self.find().await?;
        tracing::info!(client = &*client.name, from = %self.source.ip(), "Dynamic client added");
        let (now, found) = ((self.server.clock.instant)(), &self.running.found);
        let until = self.settings.lifetime.map(|lifetime| now + lifetime);
        let version = found.add(self.network, client, until);

        let mut phase = self.server.phase.subscribe();
        self.running.config.clients_changed.0.notify_one();
        loop {
            let current = self.server.running.load_full();
            if *phase.borrow() == Phase::Stopping || !Arc::ptr_eq(&current.found, found) {
                return Err(LookupError::Interrupted);
            }
            if current.found_version >= version {
                return Ok(());
            }
            phase
                .changed()
                .await
                .map_err(|_| LookupError::Interrupted)?;
        }
    }

    /// The request has none of the packet's attributes, because nothing vouches for them yet.
    async fn find(&self) -> Result<Client, LookupError> {
        let (config, clock) = (&self.running.config, self.server.clock);
        let network = config.clients.get(self.network);
        let mut request = Request::default();
        request.source = self.source;
        request.destination = self.destination;
        request.time = (clock.time)();
        request.deadline = Some((clock.instant)() + config.settings.max_request_time);
        network.label(&mut request);
        if self.running.logs_traces {
            request.start_trace();
        }
        let (pipeline, site) = (&*config.pipeline, self.settings.site);
        let verdict = flow::look_up_client(pipeline, site, &*self.running, &mut request).await;
        log_trace(&request, &verdict, pipeline);
        if verdict.reply.is_none() {
            let reason = verdict.reason.display(pipeline).to_string();
            return Err(LookupError::NotFound(reason.into()));
        }
        let control = &request.lists.control;
        Ok(found_client(network, self.source.ip(), control, pipeline)?)
    }
}
