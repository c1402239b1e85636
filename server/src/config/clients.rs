use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use ipnet::IpNet;
use radgate_pipeline::text::{Setting, Table};
use radgate_radius::SharedSecret;

use super::homes::{DEFAULT_COA_PORT, parse_ip_address};
use super::{Listen, Settings, secrets};

/// The `[clients]` tables. The longest matching prefix wins.
#[derive(Default)]
pub(crate) struct Clients {
    all: Vec<Client>,
    by_network: HashMap<IpNet, ClientId>,
    /// The prefix lengths in use, longest first, for IPv4 and for IPv6.
    prefix_lengths: [Vec<u8>; 2],
}

#[derive(Clone, Copy, Default)]
pub(crate) struct ClientId(usize);

pub(crate) struct Client {
    pub(crate) name: Box<str>,
    pub(crate) network: IpNet,
    pub(crate) secret: SharedSecret,
    pub(crate) require_message_authenticator: Switch,
    pub(crate) limit_proxy_state: Switch,
    /// Where the NAS takes CoA and Disconnect requests.
    pub(crate) coa_port: u16,
    /// The address to send them from.
    pub(crate) coa_source: Option<IpAddr>,
    pub(crate) learned: Arc<Learned>,
}

/// A setting that is `true`, `false` or `"auto"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Switch {
    Fixed(bool),
    /// The peer's first packets decide.
    Auto,
}

/// What a client's `"auto"` settings have become.
#[derive(Default)]
pub(crate) struct Learned {
    pub(crate) require_message_authenticator: OnceLock<bool>,
    pub(crate) limit_proxy_state: OnceLock<bool>,
}

impl Switch {
    pub(super) fn load(table: &Table, key: &'static str, default: Self) -> Self {
        let words = [
            ("auto", Self::Auto),
            ("true", Self::Fixed(true)),
            ("false", Self::Fixed(false)),
        ];
        let given = table.get(key).and_then(|setting| match setting.as_str() {
            Some(_) => setting.choice(&words),
            None => setting.boolean().map(Self::Fixed),
        });
        given.unwrap_or(default)
    }

    /// `None` while it is `"auto"` and nothing has been learned.
    pub(crate) fn or_learned(self, learned: &OnceLock<bool>) -> Option<bool> {
        match self {
            Self::Fixed(value) => Some(value),
            Self::Auto => learned.get().copied(),
        }
    }
}

impl Clients {
    pub(super) fn load(tables: &Table, settings: &Settings, listeners: &[Listen]) -> Self {
        let reachable =
            (listeners.iter()).any(|listener| !listener.binding.address.ip().is_loopback());
        let mut clients = Self::default();
        for setting in tables.entries() {
            let Some(client) = Client::load(setting, settings, reachable) else {
                continue;
            };
            match clients.by_network.get(&client.network) {
                Some(&other) => {
                    let other = &clients.get(other).name;
                    let message = format!(
                        "`{}` has the same address as the client `{other}`",
                        client.name
                    );
                    tables.loader().error(&setting.key_location(), message);
                }
                None => clients.add(client),
            }
        }
        clients
    }

    fn add(&mut self, client: Client) {
        let lengths = &mut self.prefix_lengths[usize::from(client.network.addr().is_ipv6())];
        let length = client.network.prefix_len();
        if let Err(position) = lengths.binary_search_by(|other| length.cmp(other)) {
            lengths.insert(position, length);
        }
        self.by_network
            .insert(client.network, ClientId(self.all.len()));
        self.all.push(client);
    }

    /// `address` must not be an IPv4-mapped one.
    #[inline]
    pub(crate) fn find(&self, address: IpAddr) -> Option<ClientId> {
        let mut lengths = self.prefix_lengths[usize::from(address.is_ipv6())].iter();
        lengths.find_map(|&length| {
            self.by_network
                .get(&IpNet::new(address, length).ok()?.trunc())
                .copied()
        })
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
            let old = previous
                .by_network
                .get(&client.network)
                .map(|&id| previous.get(id));
            if let Some(old) = old.filter(|old| old.is_same_peer(client)) {
                client.learned = old.learned.clone();
            }
        }
    }
}

impl Client {
    fn load(setting: Setting, settings: &Settings, reachable: bool) -> Option<Self> {
        let table = setting.table()?;
        let network = table.require("address").and_then(parse_network);
        let exposed = reachable || network.is_some_and(|network| !network.addr().is_loopback());
        let secret = secrets::load(&table, exposed);
        let require = Switch::load(
            &table,
            "require_message_authenticator",
            settings.require_message_authenticator,
        );
        let limit = Switch::load(&table, "limit_proxy_state", settings.limit_proxy_state);
        let coa_port = table.integer("coa_port", 1..=65_535, DEFAULT_COA_PORT.into()) as u16;
        let coa_source = table.get("coa_source").and_then(parse_ip_address);
        for tag in table.list("tags") {
            tag.string();
        }
        table.finish();
        Some(Self {
            name: setting.key().into(),
            network: network?,
            secret: secret?,
            require_message_authenticator: require,
            limit_proxy_state: limit,
            coa_port,
            coa_source,
            learned: Arc::default(),
        })
    }

    /// Whether the entry stands for one address, and so presumably for one device.
    pub(crate) fn is_single_host(&self) -> bool {
        self.network.prefix_len() == self.network.max_prefix_len()
    }

    fn is_same_peer(&self, other: &Self) -> bool {
        self.secret == other.secret
            && self.require_message_authenticator == other.require_message_authenticator
            && self.limit_proxy_state == other.limit_proxy_state
    }
}

fn parse_network(setting: Setting) -> Option<IpNet> {
    let text = setting.string()?.trim();
    let single = text.parse::<IpAddr>().map(IpNet::from);
    let Some(network) = single.ok().or_else(|| text.parse().ok()) else {
        setting.error(r#"`address` must be an IP address or a network, such as "192.0.2.1" or "2001:db8::/32""#);
        return None;
    };
    // Sources are unmapped before the look-up, so an entry written as `::ffff:a.b.c.d` must be too.
    let unmapped = match (
        network.addr().to_canonical(),
        network.prefix_len().checked_sub(96),
    ) {
        (address @ IpAddr::V4(_), Some(length)) => IpNet::new(address, length).ok(),
        _ => None,
    };
    Some(unmapped.unwrap_or(network).trunc())
}
