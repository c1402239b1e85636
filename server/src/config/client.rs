use std::net::{IpAddr, Ipv4Addr};
use std::sync::{Arc, OnceLock};

use ipnet::IpNet;
use radgate_pipeline::{ClientLabels, Request};
use radgate_radius::SharedSecret;
use radgate_source::{Setting, Table};

use super::address::{load_ip_address, parse_network};
use super::homes::DEFAULT_COA_PORT;
use super::{HostAndPort, Listen, Settings, secrets, tls};
use crate::net::stream::{Psk, Transport, tls_secret};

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
    pub(crate) learned: Arc<Learned>,
    /// Absent if there are none, which spares each request a shared counter.
    pub(super) labels: Option<Arc<ClientLabels>>,
}

/// What a client must show over TLS.
#[derive(Clone)]
pub(super) enum Credential {
    CertificateName(String),
    Psk(Psk),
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

impl Client {
    pub(super) fn load(
        setting: Setting,
        settings: &Settings,
        listeners: &[Listen],
    ) -> Option<Self> {
        let table = setting.table()?;
        let credential = Credential::load(&table);
        // RFC 9813: a PSK is always tied to addresses.
        let network = match table.get("address") {
            None if table.get("certificate_name").is_some() && table.get("secret").is_none() => {
                Some(None)
            }
            _ => table.require("address").and_then(load_network).map(Some),
        };
        let exposed = listeners
            .iter()
            .any(|listener| !listener.binding.address.ip().is_loopback())
            || network
                .flatten()
                .is_some_and(|network| !network.addr().is_loopback());
        let is_tls = |listener: &Listen| listener.transport == Transport::Tls;
        let has_own_secret = match table.get("secret") {
            None => credential.is_none() && !listeners.iter().any(is_tls),
            Some(secret) => !(secrets::is_that_of_tls(secret) && listeners.iter().all(is_tls)),
        };
        let secret = if has_own_secret {
            secrets::load(&table, exposed)
        } else {
            Some(tls_secret().clone())
        };
        let require = Switch::load(
            &table,
            "require_message_authenticator",
            settings.require_message_authenticator,
        );
        let limit = Switch::load(&table, "limit_proxy_state", settings.limit_proxy_state);
        let coa_port = table.integer("coa_port", 1..=65_535, DEFAULT_COA_PORT.into()) as u16;
        let coa_source = table.get("coa_source").and_then(load_ip_address);
        let coa_over_connection = table.boolean("coa_over_connection", false);
        let labels = load_labels(&table);
        table.finish();
        Some(Self {
            name: setting.key().into(),
            network: network?,
            secret: secret?,
            has_own_secret,
            credential,
            require_message_authenticator: require,
            limit_proxy_state: limit,
            coa_port,
            coa_source,
            coa_over_connection,
            learned: Arc::default(),
            labels,
        })
    }

    /// Makes the request one of this client's.
    #[inline]
    pub(crate) fn introduce(&self, request: &mut Request) {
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

    #[inline]
    pub(crate) fn secret_over(&self, transport: Transport) -> &SharedSecret {
        match transport {
            Transport::Tls => tls_secret(),
            Transport::Udp | Transport::Tcp => &self.secret,
        }
    }

    pub(super) fn psk(&self) -> Option<&Psk> {
        match &self.credential {
            Some(Credential::Psk(psk)) => Some(psk),
            _ => None,
        }
    }

    pub(super) fn is_same_peer(&self, other: &Self) -> bool {
        self.secret == other.secret
            && self.require_message_authenticator == other.require_message_authenticator
            && self.limit_proxy_state == other.limit_proxy_state
    }
}

impl Credential {
    fn load(table: &Table) -> Option<Self> {
        let psk = tls::load_psk(table);
        let Some(setting) = table.get("certificate_name") else {
            return psk.map(Self::Psk);
        };
        if psk.is_some() {
            setting.error("a client has either a `certificate_name` or a PSK, not both");
        }
        let name = setting.string()?.trim().to_ascii_lowercase();
        if let Ok(address) = name.parse::<IpAddr>() {
            return Some(Self::CertificateName(address.to_string()));
        }
        if !HostAndPort::is_host(name.strip_prefix("*.").unwrap_or(&name)) {
            setting.error(r#"`certificate_name` must be an IP address or a name, such as "ap1.example.org" or "*.example.org""#);
        }
        Some(Self::CertificateName(name))
    }
}

fn load_labels(table: &Table) -> Option<Arc<ClientLabels>> {
    let tags = table.list("tags").into_iter().filter_map(Setting::string);
    let tags: Vec<_> = tags.map(String::from).collect();
    let fields: Vec<_> = table
        .table("fields")
        .entries()
        .filter_map(|field| Some((field.key().into(), field.string()?.into())))
        .collect();
    let has_any = !tags.is_empty() || !fields.is_empty();
    has_any.then(|| Arc::new(ClientLabels { tags, fields }))
}

fn load_network(setting: Setting) -> Option<IpNet> {
    let network = parse_network(setting.string()?.trim());
    if network.is_none() {
        setting.error(r#"`address` must be an IP address or a network, such as "192.0.2.1" or "2001:db8::/32""#);
    }
    network
}
