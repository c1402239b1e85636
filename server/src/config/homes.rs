//! The `[home_servers]` and `[pools]` tables.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use radgate_radius::SharedSecret;
use radgate_source::{Setting, Table};

use super::address::load_ip_address;
use super::names::Names;
use super::{Clients, HostAndPort, Settings, Switch, secrets, tls};
use crate::net::stream::{Connector, STALL_TIMEOUT, TLS_PORT, Transport, tls_secret};
use crate::proxy::{Balancing, HealthSettings, Homes, Pool};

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

/// Reads `[home_servers]` and `[pools]`, and gives the pools' names too.
pub(super) fn load<'a>(
    root: &Table<'a>,
    settings: &Settings,
    clients: &Clients,
) -> (Homes, Names<'a>) {
    let (home_tables, pool_tables) = (root.table("home_servers"), root.table("pools"));
    let home_names = Names::of("home server", &home_tables);
    let homes: Vec<_> = home_tables
        .entries()
        .filter_map(|setting| HomeTable::load(setting, settings))
        .collect();
    tls::check_keys(root, clients, &homes);
    let pools = pool_tables
        .entries()
        .filter_map(|setting| load_pool(setting, &home_names));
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
                name.error("this server is in the pool already");
            }
            member => members.extend(member.zip(name.as_str().map(str::to_owned))),
        }
    }
    if names.is_empty() {
        servers?.error("a pool needs at least one server");
    }
    Some(Pool::new(setting.key(), balancing, members))
}

impl HomeTable {
    fn load(setting: Setting, settings: &Settings) -> Option<Self> {
        let table = setting.table()?;
        let seconds = Duration::from_secs;
        let transport = table.choice("transport", &Transport::NAMES);
        let is_tls = transport == Transport::Tls;
        let default_port = if is_tls { TLS_PORT } else { DEFAULT_AUTH_PORT };
        let address = table
            .require("address")
            .and_then(|given| HostAndPort::load(given, default_port));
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
        let source_address = table.get("source_address").and_then(load_ip_address);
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
