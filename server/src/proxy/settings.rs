//! The home servers and their pools, as they are configured.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use radgate_pipeline::{PoolId, PoolSites, Request};
use radgate_radius::{PacketCode, SharedSecret, known, md5};
use radgate_tls::TlsSettings;
use smallvec::SmallVec;

use super::health::HealthSettings;
use crate::net::address::HostAndPort;
use crate::net::switch::Switch;
use crate::net::transport::{Connector, Transport};

pub(crate) struct ProxySettings {
    pub(crate) homes: Vec<HomeTable>,
    pub(crate) pools: Vec<Pool>,
}

/// One `[home_servers.NAME]` table.
pub(crate) struct HomeTable {
    pub(crate) settings: Arc<HomeSettings>,
    pub(crate) connector: Option<Arc<dyn Connector>>,
}

/// While these stay the same, a reload keeps the server's sockets, connections and health.
#[derive(Clone, PartialEq)]
pub(crate) struct HomeSettings {
    pub(crate) name: String,
    pub(crate) transport: &'static dyn Transport,
    pub(crate) auth_address: HostAndPort,
    pub(crate) acct_address: HostAndPort,
    pub(crate) coa_address: HostAndPort,
    pub(crate) source_address: Option<IpAddr>,
    pub(crate) secret: SharedSecret,
    pub(crate) require_message_authenticator: Switch,
    pub(crate) response_window: Duration,
    pub(crate) resolve_interval: Duration,
    pub(crate) max_outstanding: usize,
    pub(crate) loop_prevention: bool,
    pub(crate) min_connections: usize,
    pub(crate) max_connections: usize,
    pub(crate) stall_timeout: Duration,
    pub(crate) health: HealthSettings,
}

/// One `[pools.NAME]` table.
pub(crate) struct Pool {
    pub(crate) sites: PoolSites,
    pub(super) name: Arc<str>,
    balancing: Balancing,
    /// Positions among the home servers.
    pub(super) members: Vec<usize>,
    /// Their names, which stay the same when another member is added or removed.
    member_names: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Balancing {
    FailOver,
    LeastBusy,
    ByClient,
    ByClientAndPort,
    ByKey,
}

impl ProxySettings {
    pub(crate) fn tls_settings(&self) -> impl Iterator<Item = (&str, &TlsSettings)> {
        self.homes.iter().filter_map(|home| {
            Some((
                &*home.settings.name,
                home.connector.as_ref()?.tls_settings()?,
            ))
        })
    }

    /// The names of the pool and of the server that it would try first, health aside.
    pub(crate) fn first_choice(&self, pool: PoolId, request: &Request) -> (Arc<str>, Arc<str>) {
        let pool = &self.pools[pool.0];
        let first = pool.order(request, &AtomicUsize::new(0), |_| 0)[0];
        (
            pool.name.clone(),
            self.homes[first].settings.name.as_str().into(),
        )
    }

    /// A pool that has a site needs none.
    pub(crate) fn has_servers(&self, pool: PoolId) -> bool {
        !self.pools[pool.0].members.is_empty()
    }

    pub(crate) fn servers(&self) -> impl Iterator<Item = &HomeSettings> {
        self.homes.iter().map(|home| &*home.settings)
    }

    /// The servers of the pool of this name.
    pub(crate) fn members(&self, name: &str) -> impl Iterator<Item = &HomeSettings> {
        let pool = self.pools.iter().find(|pool| *pool.name == *name);
        let members = pool.into_iter().flat_map(|pool| &pool.members);
        members.map(|&member| &*self.homes[member].settings)
    }

    /// Where that pool may send a request with this code.
    pub(crate) fn addresses(
        &self,
        name: &str,
        code: PacketCode,
    ) -> impl Iterator<Item = &HostAndPort> {
        self.members(name).map(move |home| match code {
            PacketCode::ACCESS_REQUEST => &home.auth_address,
            PacketCode::ACCOUNTING_REQUEST => &home.acct_address,
            _ => &home.coa_address,
        })
    }
}

impl Balancing {
    pub(crate) const NAMES: [(&str, Self); 5] = [
        ("fail-over", Self::FailOver),
        ("load-balance", Self::LeastBusy),
        ("client-balance", Self::ByClient),
        ("client-port-balance", Self::ByClientAndPort),
        ("keyed-balance", Self::ByKey),
    ];
}

impl Pool {
    pub(crate) fn new(
        name: &str,
        balancing: Balancing,
        members: Vec<(usize, String)>,
        sites: PoolSites,
    ) -> Self {
        let (members, member_names) = members.into_iter().unzip();
        Self {
            name: name.into(),
            balancing,
            members,
            member_names,
            sites,
        }
    }

    /// The members in the order in which this request prefers them, health aside. `turn` counts the
    /// requests that have no preference, so that those take turns.
    pub(super) fn order(
        &self,
        request: &Request,
        turn: &AtomicUsize,
        outstanding: impl Fn(usize) -> usize,
    ) -> SmallVec<[usize; 8]> {
        let mut order = SmallVec::from_slice(&self.members);
        // A pool that names a site has no members.
        if self.balancing == Balancing::FailOver || order.is_empty() {
            return order;
        }
        // Sorting by a digest of the key and the member (rendezvous hashing) gives the same choice
        // after a restart, and spreads a dead server's share evenly over the others.
        match self.key(request) {
            Some(key) => {
                let mut ranked: SmallVec<[_; 8]> = order
                    .iter()
                    .zip(&self.member_names)
                    .map(|(&member, name)| (md5(&[&key, name.as_bytes()]), member))
                    .collect();
                ranked.sort_unstable();
                ranked.into_iter().map(|(_, member)| member).collect()
            }
            None => {
                order.rotate_left(turn.fetch_add(1, Ordering::Relaxed) % self.members.len());
                order.sort_by_cached_key(|&member| outstanding(member));
                order
            }
        }
    }

    fn key(&self, request: &Request) -> Option<SmallVec<[u8; 32]>> {
        let mut key = match request.source.ip() {
            IpAddr::V4(address) => SmallVec::from_slice(&address.octets()),
            IpAddr::V6(address) => SmallVec::from_slice(&address.octets()),
        };
        match self.balancing {
            Balancing::FailOver | Balancing::LeastBusy => return None,
            Balancing::ByKey => {
                return request
                    .lists
                    .control
                    .value(known::LOAD_BALANCE_KEY)
                    .map(SmallVec::from_slice);
            }
            Balancing::ByClientAndPort => key.extend(request.source.port().to_be_bytes()),
            Balancing::ByClient => {}
        }
        Some(key)
    }
}
