use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use foldhash::HashMap;
use ipnet::IpNet;
use radgate_source::Table;

use super::client::{Client, Credential};
use super::networks::Networks;
use super::{Listen, Settings};
use crate::net::stream::{Proof, Psk, Transport};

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

#[derive(Clone, Copy, Default)]
pub(crate) struct ClientId(usize);

impl Clients {
    pub(super) fn load(tables: &Table, settings: &Settings, listeners: &[Listen]) -> Self {
        let mut clients = Self::default();
        for setting in tables.entries() {
            let Some(client) = Client::load(setting, settings, listeners) else {
                continue;
            };
            let name = client.name.clone();
            if let Some(other) = clients.add(client) {
                let other = &clients.get(other).name;
                let message = format!("`{name}` has the same address as the client `{other}`");
                tables.loader().error(&setting.key_location(), message);
            }
        }
        clients
    }

    pub(super) fn add_if_new(&mut self, client: Client) -> Result<(), &'static str> {
        let is_taken = |network| {
            let known = [&self.with_secret, &self.without_credential];
            known.iter().any(|known| known.exactly(&network).is_some())
        };
        if client.network.is_some_and(is_taken) {
            return Err("another client has its address");
        }
        self.add(client);
        Ok(())
    }

    /// Gives another client that it cannot be told from.
    fn add(&mut self, client: Client) -> Option<ClientId> {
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
        let namesakes = match &client.credential {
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
        let over_tls = match namesakes {
            Some(namesakes) => {
                let twin = namesakes
                    .iter()
                    .copied()
                    .find(|other| self.all[other.0].network == client.network);
                namesakes.push(id);
                twin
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
    pub(crate) fn may_connect(&self, address: IpAddr, transport: Transport) -> bool {
        match transport {
            Transport::Tls => self.find_over_tls(address).is_some(),
            _ => self.find(address).is_some(),
        }
    }

    /// Whose connection this is. `proof` is there over TLS.
    pub(crate) fn identify(
        &self,
        address: IpAddr,
        proof: Option<&Proof>,
    ) -> Result<ClientId, String> {
        match proof {
            None => self
                .find(address)
                .ok_or_else(|| "no client has its address".into()),
            Some(Proof::Psk(psk)) => self
                .with_identity(address, psk.identity.as_bytes())
                .filter(|&id| self.get(id).psk() == Some(psk))
                .ok_or_else(|| "no client at its address has its PSK".into()),
            Some(Proof::Certificate(certificates)) => {
                let names = certificates.names();
                self.with_name(address, &names)
                    .or_else(|| self.without_credential.find(address))
                    .ok_or_else(|| {
                        format!("no client at its address has a certificate_name among {names:?}")
                    })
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

    pub(super) fn inherit(&mut self, previous: &Self) {
        for client in &mut self.all {
            let old = client
                .network
                .and_then(|network| previous.with_secret.exactly(&network))
                .map(|id| previous.get(id));
            if let Some(old) = old.filter(|old| old.is_same_peer(client)) {
                client.learned = old.learned.clone();
            }
        }
    }
}
