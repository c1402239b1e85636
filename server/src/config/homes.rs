use std::cell::Cell;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use foldhash::HashMap;
use radgate_pipeline::PoolId;
use radgate_pipeline::text::{Loader, Location, Setting, Table};
use radgate_radius::SharedSecret;

use super::{Settings, Switch, secrets};
use crate::proxy::{Balancing, HealthSettings, Homes, Pool};

const DEFAULT_AUTH_PORT: u16 = 1812;
/// RFC 5176 section 2.3.
pub(super) const DEFAULT_COA_PORT: u16 = 3799;

/// One `[home_servers.NAME]` table.
#[derive(Clone, PartialEq)]
pub(crate) struct HomeSettings {
    pub(crate) name: String,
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
pub(super) fn load<'a>(root: &Table<'a>, settings: &Settings) -> (Homes, Names<'a>) {
    let (home_tables, pool_tables) = (root.table("home_servers"), root.table("pools"));
    let home_names = Names::of("home server", &home_tables);
    let homes = (home_tables.entries()).filter_map(|setting| HomeSettings::load(setting, settings));
    let pools = (pool_tables.entries()).filter_map(|setting| load_pool(setting, &home_names));
    let homes = Homes::new(homes.collect(), pools.collect());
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

impl HomeSettings {
    fn load(setting: Setting, settings: &Settings) -> Option<Self> {
        let table = setting.table()?;
        let seconds = Duration::from_secs;
        let address = (table.require("address"))
            .and_then(|given| HostAndPort::load(given, DEFAULT_AUTH_PORT));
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
        let acct_address = other_address("acct_address", auth_port.saturating_add(1));
        let coa_address = other_address("coa_address", DEFAULT_COA_PORT);
        let secret = secrets::load(
            &table,
            address
                .as_ref()
                .is_some_and(|address| !address.is_loopback()),
        );
        table.choice("transport", &[("udp", ())]);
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
        Some(Self {
            name: setting.key().into(),
            auth_address: address?,
            acct_address: acct_address?,
            coa_address: coa_address?,
            source_address,
            secret: secret?,
            require_message_authenticator: require,
            response_window,
            resolve_interval,
            max_outstanding,
            loop_prevention,
            health,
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
