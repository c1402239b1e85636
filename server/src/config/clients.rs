//! The clients, and which of them a packet or a connection is from.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use foldhash::HashMap;
use ipnet::IpNet;
use radgate_pipeline::{ClientLabels, Request};
use radgate_radius::SharedSecret;

use crate::net::proof::{Proof, Psk};
use crate::net::switch::Switch;
use crate::net::transport::Transport;

/// The `[clients]` tables. The longest matching prefix wins.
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

/// What a client must show over TLS.
#[derive(Clone)]
pub(super) enum Credential {
    CertificateName(String),
    Psk(Psk),
}

/// Clients by their networks. The longest matching prefix wins.
#[derive(Clone, Default)]
struct Networks {
    by_network: HashMap<IpNet, ClientId>,
    /// The prefix lengths in use, longest first, for IPv4 and for IPv6.
    prefix_lengths: [Vec<u8>; 2],
}

impl Clients {
    pub(super) fn has_network(&self, network: &IpNet) -> bool {
        let known = [&self.with_secret, &self.without_credential];
        known.iter().any(|known| known.exactly(network).is_some())
    }

    /// Gives another client that it cannot be told from.
    pub(super) fn add(&mut self, client: Client) -> Option<ClientId> {
        let id = ClientId(self.all.len());
        let anywhere = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()]
            .map(|address| IpNet::new_assert(address, 0));
        for network in client
            .network
            .as_ref()
            .map_or(&anywhere[..], std::slice::from_ref)
        {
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
        let over_tls = match with_same_name {
            Some(with_same_name) => {
                let duplicate = with_same_name
                    .iter()
                    .copied()
                    .find(|other| self.all[other.0].network == client.network);
                with_same_name.push(id);
                duplicate
            }
            None => client
                .network
                .and_then(|network| self.without_credential.insert(network, id)),
        };
        let in_the_clear = client
            .network
            .filter(|_| client.has_own_secret)
            .and_then(|network| self.with_secret.insert(network, id));
        self.all.push(client);
        over_tls.or(in_the_clear)
    }

    /// For UDP and TCP. `address` must not be an IPv4-mapped one.
    #[inline]
    pub(crate) fn find(&self, address: IpAddr) -> Option<ClientId> {
        self.with_secret.find(address)
    }

    /// The best that an address alone can say of a client that uses TLS.
    pub(crate) fn find_over_tls(&self, address: IpAddr) -> Option<ClientId> {
        self.without_credential
            .find(address)
            .or_else(|| self.everywhere.find(address))
    }

    /// Whether a connection from here is worth a handshake.
    pub(crate) fn may_connect(&self, address: IpAddr, transport: &dyn Transport) -> bool {
        if transport.fixed_secret().is_some() {
            self.find_over_tls(address).is_some()
        } else {
            self.find(address).is_some()
        }
    }

    /// Whose connection this is. `proof` is there over TLS.
    pub(crate) fn identify(
        &self,
        address: IpAddr,
        proof: Option<&Proof>,
    ) -> Result<ClientId, UnknownPeer> {
        match proof {
            None => self.find(address).ok_or(UnknownPeer::Address),
            Some(Proof::Psk(psk)) => self
                .with_identity(address, psk.identity.as_bytes())
                .filter(|&id| self.get(id).psk() == Some(psk))
                .ok_or(UnknownPeer::Psk),
            Some(Proof::Certificate(certificates)) => {
                let names = certificates.names();
                self.with_name(address, &names)
                    .or_else(|| self.without_credential.find(address))
                    .ok_or(UnknownPeer::Certificate(names))
            }
        }
    }

    pub(crate) fn psk(&self, address: IpAddr, identity: &[u8]) -> Option<&Psk> {
        self.get(self.with_identity(address, identity)?).psk()
    }

    fn with_identity(&self, address: IpAddr, identity: &[u8]) -> Option<ClientId> {
        self.nearest(address, self.by_psk_identity.get(identity)?)
    }

    /// A whole name comes before `*.domain`.
    fn with_name(&self, address: IpAddr, names: &[String]) -> Option<ClientId> {
        let patterns = names
            .iter()
            .filter(|name| name.parse::<IpAddr>().is_err())
            .filter_map(|name| Some(format!("*.{}", name.split_once('.')?.1)));
        names
            .iter()
            .cloned()
            .chain(patterns)
            .find_map(|name| self.nearest(address, self.by_certificate_name.get(&name)?))
    }

    fn nearest(&self, address: IpAddr, candidates: &[ClientId]) -> Option<ClientId> {
        let network = |id: &ClientId| self.get(*id).network;
        candidates
            .iter()
            .copied()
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
            .find(|client| client.name.as_bytes() == name)
    }

    /// The one that `client` of a later configuration stands for, if it has not changed.
    pub(crate) fn same_peer_as(&self, client: &Client) -> Option<ClientId> {
        let id = self.with_secret.exactly(&client.network?)?;
        self.get(id).is_same_peer(client).then_some(id)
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
            && self.require_message_authenticator == other.require_message_authenticator
            && self.limit_proxy_state == other.limit_proxy_state
    }
}

impl Networks {
    /// Gives the client that had this network until now.
    fn insert(&mut self, network: IpNet, client: ClientId) -> Option<ClientId> {
        let lengths = &mut self.prefix_lengths[usize::from(network.addr().is_ipv6())];
        let length = network.prefix_len();
        if let Err(position) = lengths.binary_search_by(|other| length.cmp(other)) {
            lengths.insert(position, length);
        }
        self.by_network.insert(network, client)
    }

    fn exactly(&self, network: &IpNet) -> Option<ClientId> {
        self.by_network.get(network).copied()
    }

    /// `address` must not be an IPv4-mapped one.
    #[inline]
    fn find(&self, address: IpAddr) -> Option<ClientId> {
        let mut lengths = self.prefix_lengths[usize::from(address.is_ipv6())].iter();
        lengths.find_map(|&length| self.exactly(&IpNet::new(address, length).ok()?.trunc()))
    }
}
