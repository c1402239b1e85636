use std::cell::Cell;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use radgate_pipeline::PoolId;
use radgate_pipeline::text::{Loader, Location, Setting, Table};
use radgate_radius::SharedSecret;

use super::{Clients, Settings, Switch, secrets, tls};
use crate::proxy::{Balancing, HealthSettings, Homes, Pool};
use crate::stream::{Connector, STALL_TIMEOUT, TLS_PORT, Transport, tls_secret};

const DEFAULT_AUTH_PORT: u16 = 1812;
/// RFC 5176 section 2.3.
pub(super) const DEFAULT_COA_PORT: u16 = 3799;

/// One `[home_servers.NAME]` table.
pub(crate) struct HomeTable {
    pub(crate) settings: HomeSettings,
    pub(crate) connector: Option<Arc<Connector>>,
}

/// While these stay the same, a reload keeps the server's sockets, connections and health.
#[derive(Clone, PartialEq)]
pub(crate) struct HomeSettings {
    pub(crate) name: String,
    pub(crate) transport: Transport,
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

/// A host name or an IP address, and a port.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct HostAndPort {
    pub(crate) host: String,
    pub(crate) port: u16,
}

/// The position of each table of one kind, by its name.
pub(super) struct Names<'a> {
    kind: &'static str,
    positions: HashMap<&'a str, usize>,
    /// Where each table is, and whether anything has named it.
    tables: Vec<(Location, Cell<bool>)>,
}

/// Reads `[home_servers]` and `[pools]`, and gives the pools' names too.
pub(super) fn load<'a>(
    root: &Table<'a>,
    settings: &Settings,
    clients: &Clients,
) -> (Homes, Names<'a>) {
    let (home_tables, pool_tables) = (root.table("home_servers"), root.table("pools"));
    let home_names = Names::of("home server", &home_tables);
    let homes: Vec<_> = (home_tables.entries())
        .filter_map(|setting| HomeTable::load(setting, settings))
        .collect();
    tls::check_keys(root, clients, &homes);
    let pools = (pool_tables.entries()).filter_map(|setting| load_pool(setting, &home_names));
    let homes = Homes::new(homes, pools.collect());
    home_names.report_unused("unused-home-server", "no pool", root.loader());
    (homes, Names::of("pool", &pool_tables))
}

fn load_pool(setting: Setting, homes: &Names) -> Option<Pool> {
    let table = setting.table()?;
    let balancing = table.choice("type", &Balancing::NAMES);
    let servers = table.require("servers");
    table.finish();
    let mut members = Vec::new();
    let names = servers?.list()?;
    for name in &names {
        match homes.position(*name) {
            Some(member) if members.iter().any(|(other, _)| *other == member) => {
                name.error("this server is in the pool already")
            }
            member => members.extend(member.zip(name.as_str().map(str::to_owned))),
        }
    }
    if names.is_empty() {
        servers?.error("a pool needs at least one server");
    }
    Some(Pool::new(setting.key(), balancing, members))
}

impl<'a> Names<'a> {
    pub(super) fn iter(&self) -> impl Iterator<Item = (&str, usize)> {
        self.positions
            .iter()
            .map(|(name, position)| (*name, *position))
    }

    /// Says whether there is a table of this name.
    pub(super) fn note_named(&self, name: &str) -> bool {
        let position = self.positions.get(name);
        position
            .inspect(|&&position| self.tables[position].1.set(true))
            .is_some()
    }

    fn of(kind: &'static str, tables: &Table<'a>) -> Self {
        let positions = tables.entries().map(Setting::key).zip(0..).collect();
        let unused = |table: Setting| (table.key_location(), Cell::new(false));
        let tables = tables.entries().map(unused).collect();
        Self {
            kind,
            positions,
            tables,
        }
    }

    pub(super) fn report_unused(&self, lint: &'static str, nobody: &str, loader: &Loader) {
        for (name, position) in &self.positions {
            let (location, is_used) = &self.tables[*position];
            if !is_used.get() {
                let message = format!("{nobody} uses the {} `{name}`", self.kind);
                loader.lint(lint, location, message, "no request is ever sent there");
            }
        }
    }

    fn position(&self, name: Setting) -> Option<usize> {
        let position = self.positions.get(name.string()?).copied();
        if position.is_none() {
            let mut known: Vec<_> = self.positions.keys().copied().collect();
            known.sort_unstable();
            name.unknown(self.kind, known);
        }
        position.inspect(|position| self.tables[*position].1.set(true))
    }

    pub(super) fn find(&self, name: Setting) -> Option<PoolId> {
        self.position(name).map(PoolId)
    }
}

impl HomeTable {
    fn load(setting: Setting, settings: &Settings) -> Option<Self> {
        let table = setting.table()?;
        let seconds = Duration::from_secs;
        let transport = table.choice("transport", &Transport::NAMES);
        let is_tls = transport == Transport::Tls;
        let default_port = if is_tls { TLS_PORT } else { DEFAULT_AUTH_PORT };
        let address =
            (table.require("address")).and_then(|given| HostAndPort::load(given, default_port));
        let other_address = |key, default_port| {
            let given = table
                .get(key)
                .and_then(|given| HostAndPort::load(given, default_port));
            given.or(address.clone().map(|address| HostAndPort {
                port: default_port,
                ..address
            }))
        };
        let auth_port = address
            .as_ref()
            .map_or(DEFAULT_AUTH_PORT, |address| address.port);
        let (acct_port, coa_port) = match transport {
            Transport::Udp => (auth_port.saturating_add(1), DEFAULT_COA_PORT),
            Transport::Tcp => (auth_port, DEFAULT_COA_PORT),
            Transport::Tls => (auth_port, auth_port),
        };
        let acct_address = other_address("acct_address", acct_port);
        let coa_address = other_address("coa_address", coa_port);
        let (secret, connector) = if is_tls {
            if let Some(other) = table
                .get("secret")
                .filter(|&given| !secrets::is_that_of_tls(given))
            {
                let message = r#"over TLS the secret is always "radsec", so leave this out"#;
                table.loader().error(&other.key_location(), message);
            }
            let host = address
                .as_ref()
                .map_or("localhost", |address| &address.host);
            (
                Some(tls_secret().clone()),
                tls::load_connector(&table, host),
            )
        } else {
            tls::forbid(&table, &["tls", "psk", "psk_identity"]);
            let exposed = address
                .as_ref()
                .is_some_and(|address| !address.is_loopback());
            (secrets::load(&table, exposed), None)
        };
        let no_keys = table.empty();
        let stream = if transport == Transport::Udp {
            &no_keys
        } else {
            &table
        };
        let min_connections = stream.integer("min_connections", 1..=256, 1);
        let max_connections = stream.integer(
            "max_connections",
            min_connections..=256,
            min_connections.max(16),
        );
        let stall_timeout = stream.period("stall_timeout", STALL_TIMEOUT);
        let source_address = table.get("source_address").and_then(parse_ip_address);
        let require = Switch::load(
            &table,
            "require_message_authenticator",
            settings.require_message_authenticator,
        );
        let response_window = table.period("response_window", seconds(5));
        let resolve_interval = table.period("resolve_interval", seconds(60));
        let max_outstanding = table.integer("max_outstanding", 1..=65_536, 16_384) as usize;
        let loop_prevention = table.boolean("loop_prevention", true);
        let health = HealthSettings {
            zombie_period: table.period("zombie_period", seconds(20)),
            probes: table.choice("status_check", &[("status-server", true), ("none", false)]),
            check_interval: table.period("check_interval", seconds(10)),
            answers_to_revive: table.integer("answers_to_revive", 1..=100, 3) as u32,
            revive_interval: table.period("revive_interval", seconds(60)),
        };
        table.finish();
        let settings = HomeSettings {
            name: setting.key().into(),
            transport,
            auth_address: address?,
            acct_address: acct_address?,
            coa_address: coa_address?,
            source_address,
            secret: secret?,
            // Nobody can forge a packet inside TLS.
            require_message_authenticator: if is_tls {
                Switch::Fixed(false)
            } else {
                require
            },
            response_window,
            resolve_interval,
            max_outstanding,
            loop_prevention,
            min_connections: min_connections as usize,
            max_connections: max_connections as usize,
            stall_timeout,
            health,
        };
        let connector = connector.map(Arc::new);
        Some(Self {
            settings,
            connector,
        })
    }
}

pub(super) fn parse_ip_address(setting: Setting) -> Option<IpAddr> {
    let address = setting.string()?.trim().parse().ok();
    if address.is_none() {
        setting.error(format!(
            "`{}` must be an IP address, without a port",
            setting.key()
        ));
    }
    address
}

impl HostAndPort {
    fn load(setting: Setting, default_port: u16) -> Option<Self> {
        let parsed = Self::parse(setting.string()?.trim(), default_port);
        if parsed.is_none() {
            let examples = r#""192.0.2.1:1812", "[2001:db8::1]:1812" or "radius.example.org:1812""#;
            setting.error(format!(
                "`{}` must be a host and a port, such as {examples}",
                setting.key()
            ));
        }
        parsed
    }

    pub(crate) fn parse(text: &str, default_port: u16) -> Option<Self> {
        let unbracketed = |host: &str| {
            host.trim_start_matches('[')
                .trim_end_matches(']')
                .to_owned()
        };
        let is_address = |host: &str| unbracketed(host).parse::<IpAddr>().is_ok();
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !is_address(text) || text.contains("]:") => {
                (host, port.parse().ok()?)
            }
            _ => (text, default_port),
        };
        // A name has a letter in it, so a mistyped IPv4 address is not sent to the resolver.
        let is_name = host.contains(|c: char| c.is_ascii_alphabetic())
            && host
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        let host = (is_address(host) || is_name).then(|| unbracketed(host))?;
        (port != 0).then_some(Self { host, port })
    }

    /// Whether it is a host alone. To OpenSSL, a leading dot would stand for every name below it.
    pub(super) fn is_host(text: &str) -> bool {
        Self::parse(text, 1).is_some_and(|parsed| parsed.host == text) && !text.starts_with('.')
    }

    /// The address, if no look-up is needed.
    pub(crate) fn literal(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.host.parse().ok()?, self.port))
    }

    fn is_loopback(&self) -> bool {
        self.literal().map_or(self.host == "localhost", |address| {
            address.ip().is_loopback()
        })
    }
}

impl fmt::Display for HostAndPort {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.literal() {
            Some(address) => write!(formatter, "{address}"),
            None => write!(formatter, "{}:{}", self.host, self.port),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_in_every_form() {
        let shown = |text| HostAndPort::parse(text, 1812).map(|address| address.to_string());
        assert_eq!(shown("192.0.2.1").as_deref(), Some("192.0.2.1:1812"));
        assert_eq!(shown("2001:db8::1").as_deref(), Some("[2001:db8::1]:1812"));
        assert_eq!(
            shown("[2001:db8::1]:1645").as_deref(),
            Some("[2001:db8::1]:1645")
        );
        assert_eq!(
            shown("radius.example:99").as_deref(),
            Some("radius.example:99")
        );
        for text in ["", "192.0.2.256", "host:0", "host:port", "a b:1"] {
            assert_eq!(shown(text), None, "{text}");
        }
    }
}
