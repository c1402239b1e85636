//! The clients, and which of them a packet or a connection is from.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use ipnet::IpNet;
use radgate_pipeline::{ClientLabels, Request, SiteId};
use radgate_radius::SharedSecret;
use smallvec::SmallVec;

use super::listen::Listen;
use crate::net::proof::{Proof, Psk};
use crate::net::switch::Switch;

/// The `[clients]` tables. Of those that a listener takes, the longest matching prefix wins.
#[derive(Clone, Default)]
pub(crate) struct Clients {
    all: Vec<Client>,
    /// Those that may use UDP and TCP.
    with_secret: Networks,
    /// Those that are whoever has a trusted certificate at their address.
    without_credential: Networks,
    /// Where some client may be.
    everywhere: Networks,
    by_certificate_name: HashMap<String, Vec<ClientId>>,
    by_psk_identity: HashMap<Vec<u8>, Vec<ClientId>>,
}

/// A position among the [`Clients`].
#[derive(Clone, Copy, Default)]
pub(crate) struct ClientId(pub(crate) usize);

/// Why a connection belongs to no client.
#[derive(Debug, thiserror::Error)]
pub(crate) enum UnknownPeer {
    #[error("no client has its address")]
    Address,
    #[error("no client at its address has its PSK")]
    Psk,
    #[error("no client at its address has a certificate_name among {0:?}")]
    Certificate(Vec<String>),
}

/// One `[clients.NAME]` table.
#[derive(Clone)]
pub(crate) struct Client {
    pub(crate) name: Box<str>,
    /// A client with a certificate name may leave it out, and then be anywhere.
    pub(crate) network: Option<IpNet>,
    pub(super) role: Role,
    pub(super) access: Access,
    /// Runs in place of the listener's.
    pub(crate) site: Option<SiteId>,
    /// The fixed one of TLS, if it has none of its own.
    pub(crate) secret: SharedSecret,
    pub(crate) has_own_secret: bool,
    pub(super) credential: Option<Credential>,
    pub(crate) require_message_authenticator: Switch,
    pub(crate) limit_proxy_state: Switch,
    /// Where the NAS takes CoA and Disconnect requests.
    pub(crate) coa_port: u16,
    /// The address to send them from.
    pub(crate) coa_source: Option<IpAddr>,
    /// Send them down the client's own connection instead.
    pub(crate) coa_over_connection: bool,
    /// Absent if there are none, which spares each request a shared counter.
    pub(super) labels: Option<Arc<ClientLabels>>,
}

/// What an entry says of its addresses.
#[derive(Clone)]
pub(super) enum Role {
    Device,
    /// Their clients are looked up. Until then, no wider entry stands in for them.
    DynamicNetwork(Box<DynamicSettings>),
    /// Their stored client has a restriction that cannot be applied, so nothing stands in for it.
    Barred,
}

/// A client's `dynamic` table.
#[derive(Clone, Copy)]
pub(crate) struct DynamicSettings {
    pub(crate) site: SiteId,
    /// Without one, a client stays until the next reload.
    pub(crate) lifetime: Option<Duration>,
    pub(crate) retry_interval: Duration,
    pub(crate) max_clients: usize,
}

/// Which listeners a client may use.
#[derive(Clone)]
pub(super) struct Access {
    pub(super) is_on_default_list: bool,
    pub(super) lists: Vec<Arc<str>>,
    /// Empty for all of them.
    pub(super) transports: Vec<&'static str>,
}

/// What a client must show over TLS.
#[derive(Clone)]
pub(super) enum Credential {
    CertificateName(String),
    Psk(Psk),
}

/// Clients by their networks. The longest matching prefix wins.
#[derive(Clone, Default)]
struct Networks {
    /// Several clients may have one network, if they use different listeners.
    by_network: HashMap<IpNet, SmallVec<[ClientId; 1]>>,
    /// The prefix lengths in use, longest first, for IPv4 and for IPv6.
    prefix_lengths: [Vec<u8>; 2],
}

impl Clients {
    /// Whether another client has its network on one of its listeners.
    pub(super) fn has_network_of(&self, client: &Client) -> bool {
        let known = [&self.with_secret, &self.without_credential];
        known
            .iter()
            .any(|known| self.same_as(known, client).is_some())
    }

    /// Gives another client that it cannot be told from.
    pub(crate) fn add(&mut self, client: Client) -> Option<ClientId> {
        let (id, is_device) = (ClientId(self.all.len()), client.is_device());
        let anywhere = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()]
            .map(|address| IpNet::new_assert(address, 0));
        let networks = client
            .network
            .as_ref()
            .map_or(&anywhere[..], std::slice::from_ref);
        for network in networks.iter().filter(|_| is_device) {
            self.everywhere.insert(*network, id);
        }
        let with_same_name = match &client.credential {
            Some(Credential::CertificateName(name)) => {
                Some(self.by_certificate_name.entry(name.clone()).or_default())
            }
            Some(Credential::Psk(psk)) => Some(
                self.by_psk_identity
                    .entry(psk.identity.clone().into())
                    .or_default(),
            ),
            None => None,
        };
        let mut duplicate = None;
        if let Some(with_same_name) = with_same_name {
            duplicate = with_same_name.iter().copied().find(|other| {
                let other = &self.all[other.0];
                other.network == client.network && other.access.overlaps(&client.access)
            });
            with_same_name.push(id);
        } else if let Some(network) = client.network {
            duplicate = self.same_as(&self.without_credential, &client);
            self.without_credential.insert(network, id);
        }
        if let Some(network) = client.network
            && (client.has_own_secret || !is_device)
        {
            duplicate = duplicate.or(self.same_as(&self.with_secret, &client));
            self.with_secret.insert(network, id);
        }
        self.all.push(client);
        duplicate
    }

    fn same_as(&self, networks: &Networks, client: &Client) -> Option<ClientId> {
        let mut others = networks.exactly(&client.network?).iter().copied();
        others.find(|other| self.get(*other).access.overlaps(&client.access))
    }

    /// For UDP and TCP, whatever the listener. `address` must not be an IPv4-mapped one.
    pub(crate) fn find(&self, address: IpAddr) -> Option<ClientId> {
        self.device_in(&self.with_secret, None, address)
    }

    /// The same among the clients of one listener.
    #[inline]
    pub(crate) fn find_on(&self, listen: &Listen, address: IpAddr) -> Option<ClientId> {
        self.device_in(&self.with_secret, Some(listen), address)
    }

    /// The best that an address alone can say of a client that uses TLS.
    pub(crate) fn find_over_tls(&self, address: IpAddr) -> Option<ClientId> {
        self.device_in(&self.without_credential, None, address)
            .or_else(|| {
                self.device_in(&self.everywhere, None, address)
                    .filter(|id| self.get(*id).credential.is_some())
            })
    }

    /// The dynamic network in which the address has yet to be looked up.
    pub(crate) fn dynamic_network_of(&self, listen: &Listen, address: IpAddr) -> Option<ClientId> {
        let networks = match listen.transport.fixed_secret() {
            Some(_) => &self.without_credential,
            None => &self.with_secret,
        };
        let id = self.entry_in(networks, Some(listen), address)?;
        self.get(id).dynamic_settings().map(|_| id)
    }

    /// Whether a connection from here is worth a handshake.
    pub(crate) fn may_connect(&self, listen: &Listen, address: IpAddr) -> bool {
        let networks = match listen.transport.fixed_secret() {
            Some(_) => &self.everywhere,
            None => &self.with_secret,
        };
        self.device_in(networks, Some(listen), address).is_some()
    }

    /// Whose connection this is. `proof` is there over TLS.
    pub(crate) fn identify(
        &self,
        listen: &Listen,
        address: IpAddr,
        proof: Option<&Proof>,
    ) -> Result<ClientId, UnknownPeer> {
        match proof {
            None => self.find_on(listen, address).ok_or(UnknownPeer::Address),
            Some(Proof::Psk(psk)) => self
                .with_identity(listen, address, psk.identity.as_bytes())
                .filter(|&id| self.get(id).psk() == Some(psk))
                .ok_or(UnknownPeer::Psk),
            Some(Proof::Certificate(certificates)) => {
                let names = certificates.names();
                self.with_name(listen, address, &names)
                    .or_else(|| self.device_in(&self.without_credential, Some(listen), address))
                    .ok_or(UnknownPeer::Certificate(names))
            }
        }
    }

    pub(crate) fn psk(&self, listen: &Listen, address: IpAddr, identity: &[u8]) -> Option<&Psk> {
        self.get(self.with_identity(listen, address, identity)?)
            .psk()
    }

    #[inline]
    fn device_in(
        &self,
        networks: &Networks,
        listen: Option<&Listen>,
        address: IpAddr,
    ) -> Option<ClientId> {
        let id = self.entry_in(networks, listen, address)?;
        self.get(id).is_device().then_some(id)
    }

    /// Of two with one network, the later wins: a dynamic client may have all of its network.
    #[inline]
    fn entry_in(
        &self,
        networks: &Networks,
        listen: Option<&Listen>,
        address: IpAddr,
    ) -> Option<ClientId> {
        let is_taken = |id: &ClientId| listen.is_none_or(|listen| self.get(*id).may_use(listen));
        let mut lengths = networks.prefix_lengths[usize::from(address.is_ipv6())].iter();
        lengths.find_map(|&length| {
            let candidates = networks.exactly(&IpNet::new(address, length).ok()?.trunc());
            candidates.iter().copied().rfind(is_taken)
        })
    }

    fn with_identity(&self, listen: &Listen, address: IpAddr, identity: &[u8]) -> Option<ClientId> {
        self.nearest(listen, address, self.by_psk_identity.get(identity)?)
    }

    /// A whole name comes before `*.domain`.
    fn with_name(&self, listen: &Listen, address: IpAddr, names: &[String]) -> Option<ClientId> {
        let patterns = names
            .iter()
            .filter(|name| name.parse::<IpAddr>().is_err())
            .filter_map(|name| Some(format!("*.{}", name.split_once('.')?.1)));
        names
            .iter()
            .cloned()
            .chain(patterns)
            .find_map(|name| self.nearest(listen, address, self.by_certificate_name.get(&name)?))
    }

    fn nearest(
        &self,
        listen: &Listen,
        address: IpAddr,
        candidates: &[ClientId],
    ) -> Option<ClientId> {
        let network = |id: &ClientId| self.get(*id).network;
        candidates
            .iter()
            .copied()
            .filter(|id| self.get(*id).may_use(listen))
            .filter(|id| network(id).is_none_or(|network| network.contains(&address)))
            .max_by_key(|id| network(id).map(|network| network.prefix_len()))
    }

    #[inline]
    pub(crate) fn get(&self, id: ClientId) -> &Client {
        &self.all[id.0]
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Client> {
        self.all.iter()
    }

    pub(crate) fn named(&self, name: &[u8]) -> Option<&Client> {
        self.all
            .iter()
            .find(|client| client.is_device() && client.name.as_bytes() == name)
    }

    /// The one that `client` of a later configuration stands for, if it has not changed.
    pub(crate) fn same_peer_as(&self, client: &Client) -> Option<ClientId> {
        let mut candidates = self.with_secret.exactly(&client.network?).iter().copied();
        candidates.find(|id| self.get(*id).is_same_peer(client))
    }
}

impl Client {
    /// Marks the request as one of this client's.
    #[inline]
    pub(crate) fn label(&self, request: &mut Request) {
        request.client_name.clear();
        request.client_name.push_str(&self.name);
        request.client_labels.clone_from(&self.labels);
    }

    /// Whether it may send requests. The other entries only say who may not, or not yet.
    #[inline]
    pub(crate) fn is_device(&self) -> bool {
        matches!(self.role, Role::Device)
    }

    pub(crate) fn dynamic_settings(&self) -> Option<&DynamicSettings> {
        match &self.role {
            Role::DynamicNetwork(settings) => Some(settings),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn may_use(&self, listen: &Listen) -> bool {
        let access = &self.access;
        let is_listed = match &listen.client_list {
            None => access.is_on_default_list,
            Some(list) => access.lists.contains(list),
        };
        is_listed
            && (access.transports.is_empty()
                || access.transports.contains(&listen.transport.name()))
    }

    /// Whether the entry stands for one address, and so presumably for one device.
    pub(crate) fn is_single_host(&self) -> bool {
        self.network
            .is_some_and(|network| network.prefix_len() == network.max_prefix_len())
    }

    /// The same, or it has a whole name or a key to itself.
    pub(crate) fn is_one_device(&self) -> bool {
        match &self.credential {
            Some(Credential::CertificateName(name)) if !name.starts_with('*') => true,
            Some(Credential::Psk(_)) => true,
            _ => self.is_single_host(),
        }
    }

    /// The first of its addresses.
    pub(crate) fn address(&self) -> IpAddr {
        self.network
            .map_or(Ipv4Addr::UNSPECIFIED.into(), |network| network.addr())
    }

    /// What signs its packets over a transport that may have a secret of its own.
    #[inline]
    pub(crate) fn effective_secret<'a>(
        &'a self,
        fixed: Option<&'a SharedSecret>,
    ) -> &'a SharedSecret {
        fixed.unwrap_or(&self.secret)
    }

    pub(super) fn psk(&self) -> Option<&Psk> {
        match &self.credential {
            Some(Credential::Psk(psk)) => Some(psk),
            _ => None,
        }
    }

    fn is_same_peer(&self, other: &Self) -> bool {
        self.secret == other.secret
            && self.access.overlaps(&other.access)
            && self.require_message_authenticator == other.require_message_authenticator
            && self.limit_proxy_state == other.limit_proxy_state
    }
}

impl Default for Access {
    fn default() -> Self {
        Self {
            is_on_default_list: true,
            lists: Vec::new(),
            transports: Vec::new(),
        }
    }
}

impl Access {
    /// Whether some listener could take both.
    fn overlaps(&self, other: &Self) -> bool {
        let shares_list = (self.is_on_default_list && other.is_on_default_list)
            || self.lists.iter().any(|list| other.lists.contains(list));
        let (own, theirs) = (&self.transports, &other.transports);
        shares_list
            && (own.is_empty() || theirs.is_empty() || own.iter().any(|it| theirs.contains(it)))
    }
}

impl Networks {
    fn insert(&mut self, network: IpNet, client: ClientId) {
        let lengths = &mut self.prefix_lengths[usize::from(network.addr().is_ipv6())];
        let length = network.prefix_len();
        if let Err(position) = lengths.binary_search_by(|other| length.cmp(other)) {
            lengths.insert(position, length);
        }
        self.by_network.entry(network).or_default().push(client);
    }

    #[inline]
    fn exactly(&self, network: &IpNet) -> &[ClientId] {
        self.by_network.get(network).map_or(&[], SmallVec::as_slice)
    }
}
