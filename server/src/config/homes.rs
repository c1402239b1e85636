//! Reads `[home_servers]` and `[pools]`.

use std::sync::Arc;
use std::time::Duration;

use radgate_pipeline::{Pipeline, PoolSites};
use radgate_source::{Setting, Table};

use super::clients::Clients;
use super::names::Names;
use super::secrets;
use super::settings::Settings;
use crate::net::address::{HostAndPort, load_ip_address};
use crate::net::stream::STALL_TIMEOUT;
use crate::net::switch::Switch;
use crate::net::transport::{DEFAULT_COA_PORT, Side};
use crate::net::transports;
use crate::proxy::{Balancing, HealthSettings, HomeSettings, HomeTable, Pool, ProxySettings};

const DEFAULT_AUTH_PORT: u16 = 1812;

/// Gives the pools' names too.
pub(super) fn load<'a>(
    root: &Table<'a>,
    settings: &Settings,
    clients: &Clients,
) -> (ProxySettings, Names<'a>) {
    let (home_tables, pool_tables) = (root.table("home_servers"), root.table("pools"));
    let home_names = Names::of("home server", &home_tables);
    let homes: Vec<_> = home_tables
        .entries()
        .filter_map(|setting| load_home(setting, settings))
        .collect();
    secrets::check_keys(root, clients, &homes);
    let pools = pool_tables
        .entries()
        .filter_map(|setting| load_pool(setting, &home_names, root));
    let pools = pools.collect();
    home_names.report_unused("unused-home-server", "no pool", root.loader());
    (
        ProxySettings { homes, pools },
        Names::of("pool", &pool_tables),
    )
}

fn load_pool(setting: Setting, homes: &Names, root: &Table) -> Option<Pool> {
    let table = setting.table()?;
    let balancing = table.choice("type", &Balancing::NAMES);
    let (answering, proxying) = (table.get("site"), table.get("proxy_site"));
    let sites = PoolSites {
        answering: answering.and_then(|name| Pipeline::site_named(root, name)),
        proxying: proxying.and_then(|name| Pipeline::site_named(root, name)),
    };
    if answering.is_some() && table.get("servers").is_none() {
        table.finish();
        return Some(Pool::new(setting.key(), balancing, Vec::new(), sites));
    }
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
    Some(Pool::new(setting.key(), balancing, members, sites))
}

fn load_home(setting: Setting, settings: &Settings) -> Option<HomeTable> {
    let table = setting.table()?;
    let seconds = Duration::from_secs;
    let transport = transports::load(&table, Side::Connecting, false);
    let default_port = transport.single_port().unwrap_or(DEFAULT_AUTH_PORT);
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
    let (acct_port, coa_port) = if transport.single_port().is_some() {
        (auth_port, auth_port)
    } else if transport.is_stream() {
        (auth_port, DEFAULT_COA_PORT)
    } else {
        (auth_port.saturating_add(1), DEFAULT_COA_PORT)
    };
    let acct_address = other_address("acct_address", acct_port);
    let coa_address = other_address("coa_address", coa_port);
    let secret = match transport.fixed_secret() {
        Some(fixed) => {
            if let Some(other) = table
                .get("secret")
                .filter(|&given| !secrets::is(given, fixed))
            {
                let (name, fixed) = (
                    transport.name().to_uppercase(),
                    fixed.expose().escape_ascii(),
                );
                let message =
                    format!(r#"over {name} the secret is always "{fixed}", so leave this out"#);
                table.loader().error(&other.key_location(), message);
            }
            Some(fixed.clone())
        }
        None => {
            let exposed = address
                .as_ref()
                .is_some_and(|address| !address.is_loopback());
            secrets::load(&table, exposed)
        }
    };
    let host = address
        .as_ref()
        .map_or("localhost", |address| &address.host);
    let connector = transport.load_connector(&table, host);
    let no_keys = table.empty();
    let stream = if transport.is_stream() {
        &table
    } else {
        &no_keys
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
        // Nobody can forge a packet where the transport protects it.
        require_message_authenticator: if transport.fixed_secret().is_some() {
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
    Some(HomeTable {
        settings: Arc::new(settings),
        connector,
    })
}
