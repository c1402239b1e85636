//! What the look-ups in the dynamic networks of one configuration have found, and their bounds.
//! The caller says what time it is.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use ipnet::IpNet;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::config::{Client, ClientId, DynamicSettings, FoundClientError};

/// Anyone can forge a source address, so these bound what a flood asks of a backend. Each network
/// has them to itself.
const MAX_OPEN_LOOKUPS: usize = 32;
const MAX_LOOKUPS_PER_SECOND: u32 = 256;
const MAX_WAITING_PER_LOOKUP: usize = 64;
const MAX_UNKNOWN_ADDRESSES: usize = 65_536;

#[derive(Default)]
pub(super) struct FoundClients(Mutex<State>);

/// Why an address in a dynamic network is no client.
#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum LookupError {
    #[error("the look-up has found no client: {0}")]
    NotFound(Arc<str>),
    #[error("the look-up is faulty: {0}")]
    Faulty(#[from] FoundClientError),
    #[error("the look-up has not ended within max_request_time")]
    TimedOut,
    #[error("the look-up has met a bug in radgate")]
    Panicked,
    #[error("the look-up was cut short by a reload or a stop")]
    Interrupted,
    #[error("too many look-ups in its network, or too many packets that wait for one")]
    Busy,
    #[error("its network has as many clients as max_clients allows")]
    Full,
}

pub(super) type Outcome = Result<(), LookupError>;

/// The look-up of one address.
pub(super) struct Lookup {
    /// Empty until it has ended.
    pub(super) outcome: watch::Receiver<Option<Outcome>>,
    /// If so, the caller has to run it, and then call [`FoundClients::end`].
    pub(super) is_new: bool,
}

#[derive(Default)]
struct State {
    /// By the id of their table, which stored and dynamic clients do not shift.
    networks: BTreeMap<usize, Network>,
    /// Counts the clients that have been added.
    version: u64,
}

#[derive(Default)]
struct Network {
    /// Each with the end of its lifetime.
    clients: BTreeMap<Option<IpNet>, (Client, Option<Instant>)>,
    open: HashMap<IpAddr, watch::Sender<Option<Outcome>>>,
    /// Until when each is not looked up again.
    unknown: HashMap<IpAddr, (LookupError, Instant)>,
    /// When the current second began, and how many look-ups have begun in it.
    second: Option<(Instant, u32)>,
}

impl FoundClients {
    /// Joins the look-up of this address, or opens one.
    pub(super) fn begin(
        &self,
        network: ClientId,
        settings: &DynamicSettings,
        address: IpAddr,
        now: Instant,
    ) -> Result<Lookup, LookupError> {
        let mut state = self.0.lock();
        let network = state.networks.entry(network.0).or_default();
        if let Some(open) = network.open.get(&address) {
            if open.receiver_count() >= MAX_WAITING_PER_LOOKUP {
                return Err(LookupError::Busy);
            }
            let (outcome, is_new) = (open.subscribe(), false);
            return Ok(Lookup { outcome, is_new });
        }
        if let Some((error, until)) = network.unknown.get(&address)
            && now < *until
        {
            return Err(error.clone());
        }
        if network.clients.len() + network.open.len() >= settings.max_clients {
            return Err(LookupError::Full);
        }
        let is_over = |(began, _): &mut (Instant, u32)| now >= *began + Duration::from_secs(1);
        network.second.take_if(is_over);
        let (_, begun) = network.second.get_or_insert((now, 0));
        if *begun >= MAX_LOOKUPS_PER_SECOND || network.open.len() >= MAX_OPEN_LOOKUPS {
            return Err(LookupError::Busy);
        }
        *begun += 1;
        let (sender, outcome) = watch::channel(None);
        network.open.insert(address, sender);
        let is_new = true;
        Ok(Lookup { outcome, is_new })
    }

    /// Gives the first version that has the client.
    pub(super) fn add(&self, network: ClientId, client: Client, until: Option<Instant>) -> u64 {
        let mut state = self.0.lock();
        let network = state.networks.entry(network.0).or_default();
        network.clients.insert(client.network, (client, until));
        state.version += 1;
        state.version
    }

    /// Wakes those who wait. An address that is no client stays so until `retry_at`.
    pub(super) fn end(
        &self,
        network: ClientId,
        address: IpAddr,
        outcome: Outcome,
        retry_at: Instant,
    ) {
        let mut state = self.0.lock();
        let network = state.networks.entry(network.0).or_default();
        if let Err(error) = &outcome
            && network.unknown.len() < MAX_UNKNOWN_ADDRESSES
        {
            network.unknown.insert(address, (error.clone(), retry_at));
        }
        if let Some(open) = network.open.remove(&address) {
            open.send_replace(Some(outcome));
        }
    }

    /// Says whether a client has gone.
    pub(super) fn expire(&self, now: Instant) -> bool {
        let mut has_gone = false;
        for network in self.0.lock().networks.values_mut() {
            network.unknown.retain(|_, (_, until)| now < *until);
            let before = network.clients.len();
            network
                .clients
                .retain(|_, (_, until)| until.is_none_or(|until| now < until));
            has_gone |= network.clients.len() < before;
        }
        has_gone
    }

    /// The clients, and their version.
    pub(super) fn snapshot(&self) -> (Vec<Client>, u64) {
        let state = self.0.lock();
        let all = state.networks.values().flat_map(|it| it.clients.values());
        (
            all.map(|(client, _)| client.clone()).collect(),
            state.version,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NETWORK: ClientId = ClientId(0);
    const SECOND: Duration = Duration::from_secs(1);

    fn begin(found: &FoundClients, host: u32, now: Instant) -> Result<Lookup, LookupError> {
        let settings = DynamicSettings {
            site: radgate_pipeline::SiteId::default(),
            lifetime: None,
            retry_interval: SECOND,
            max_clients: 1000,
        };
        found.begin(NETWORK, &settings, IpAddr::V4(host.into()), now)
    }

    fn fail(found: &FoundClients, host: u32, retry_at: Instant) {
        let outcome = Err(LookupError::TimedOut);
        found.end(NETWORK, IpAddr::V4(host.into()), outcome, retry_at);
    }

    #[test]
    fn the_packets_of_one_address_share_a_look_up_and_its_failure() {
        let (found, now) = (FoundClients::default(), Instant::now());
        let waiting: Vec<_> = (0..100).flat_map(|_| begin(&found, 1, now)).collect();
        assert_eq!(waiting.len(), MAX_WAITING_PER_LOOKUP);
        assert_eq!(waiting.iter().filter(|it| it.is_new).count(), 1);
        fail(&found, 1, now + SECOND);
        assert!(waiting.iter().all(|it| it.outcome.borrow().is_some()));
        assert!(matches!(begin(&found, 1, now), Err(LookupError::TimedOut)));
        assert!(begin(&found, 1, now + SECOND).unwrap().is_new);
    }

    #[test]
    fn a_flood_from_many_addresses_is_bounded() {
        let (found, now) = (FoundClients::default(), Instant::now());
        let slow = (0..1000).filter(|&host| begin(&found, host, now).is_ok());
        assert_eq!(slow.count(), MAX_OPEN_LOOKUPS);

        let found = FoundClients::default();
        for now in [now, now + SECOND] {
            let quick = (0..1000).filter(|&host| begin(&found, host, now).is_ok());
            let quick = quick.inspect(|&host| fail(&found, host, now));
            assert_eq!(quick.count(), MAX_LOOKUPS_PER_SECOND as usize);
        }
    }
}
