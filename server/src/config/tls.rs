//! The `tls` tables of listeners and home servers, and pre-shared keys.

use std::ops::RangeInclusive;

use radgate_radius::SharedSecret;
use radgate_source::{Setting, Table};
use radgate_tls::TlsSettings;

use super::{Clients, HomeTable, HostAndPort};
use crate::net::stream::{Acceptor, Connector, Psk};

/// RFC 9813 sets the lower bound, and OpenSSL the upper.
const KEY_LENGTHS: RangeInclusive<usize> = 16..=256;
/// RFC 4279 section 5.3.
const IDENTITY_LENGTHS: RangeInclusive<usize> = 1..=128;

/// Without a certificate, a listener takes pre-shared keys only.
pub(super) fn load_acceptor(listener: &Table, root: &Table, needs_tls13: bool) -> Option<Acceptor> {
    let table = listener.table("tls");
    let settings = TlsSettings::load_for_server(&table);
    table.finish();
    let settings = settings?;
    if settings.has_certificate() != settings.has_ca() {
        return refuse(&table, BOTH_ENDS);
    }
    let clients = root.table("clients");
    let mut clients = clients.entries().filter(|client| client.is_table());
    let has_psk = |client: Setting| {
        client
            .table()
            .is_some_and(|table| table.get("psk").is_some())
    };
    if !settings.has_ca() && !clients.any(has_psk) {
        return refuse(&table, BOTH_ENDS);
    }
    let newest = table.get("max_version").and_then(Setting::as_str);
    if needs_tls13 && newest.is_some_and(|version| version.trim() != "1.3") {
        return refuse(
            &table,
            "TACACS+ needs TLS 1.3 (RFC 9887), so `max_version` cannot be lower",
        );
    }
    let ciphers = table.get("ciphers").and_then(Setting::as_str);
    let has_own_suites = ciphers.is_some_and(|ciphers| ciphers.contains("TLS_"));
    Acceptor::new(settings, has_own_suites, needs_tls13)
        .map_or_else(|error| refuse(&table, &error.to_string()), Some)
}

/// Reads `tls`, `psk_identity` and `psk`. The server's certificate must name `host`, unless
/// `server_name` says otherwise.
pub(crate) fn load_connector(server: &Table, host: &str) -> Option<Connector> {
    let errors_before = server.loader().error_count();
    let psk = load_psk(server);
    let table = server.table("tls");
    let settings = TlsSettings::load(&table);
    let server_name = table.get("server_name").and_then(|setting| {
        let name = setting.string()?.trim();
        if !HostAndPort::is_host(name) {
            setting.error("`server_name` must be a host name or an IP address");
        }
        Some(name)
    });
    table.finish();
    let settings = settings.filter(|_| server.loader().error_count() == errors_before)?;
    match (&psk, settings.has_certificate(), settings.has_ca()) {
        (None, true, true) | (Some(_), false, false) => {}
        (None, ..) => return refuse(&table, BOTH_ENDS),
        (Some(_), ..) => return refuse(&table, "use either certificates or a PSK, not both"),
    }
    let server_name = server_name.unwrap_or(host).trim_end_matches('.');
    Connector::new(settings, server_name, psk)
        .map_or_else(|error| refuse(&table, &error.to_string()), Some)
}

const BOTH_ENDS: &str =
    "over TLS both ends show who they are: give `certificate`, `key` and `ca`, or use a PSK";

pub(super) fn load_psk(table: &Table) -> Option<Psk> {
    let (identity, key) = match (table.get("psk_identity"), table.get("psk")) {
        (Some(identity), Some(key)) => (identity, key),
        (None, None) => return None,
        (Some(alone), None) | (None, Some(alone)) => {
            let message = "`psk` and `psk_identity` go together";
            table.loader().error(&alone.key_location(), message);
            return None;
        }
    };
    let (text, octets) = (identity.string()?, key.secret()?);
    if !IDENTITY_LENGTHS.contains(&text.len()) || text.contains(char::is_control) {
        identity.error("`psk_identity` must have 1 to 128 octets, and no control characters");
    }
    if !KEY_LENGTHS.contains(&octets.len()) {
        let message = "a PSK must have 16 to 256 octets; `openssl rand -hex 32` makes a good one";
        table.loader().error(&key.key_location(), message);
    }
    Some(Psk {
        identity: text.to_owned(),
        key: SharedSecret::new(&octets),
    })
}

/// RFC 9813: MD5 must not expose a key, and we must not be made to talk to ourselves.
pub(super) fn check_keys(root: &Table, clients: &Clients, homes: &[HomeTable]) {
    let secrets: foldhash::HashSet<_> = clients
        .iter()
        .map(|client| &client.secret)
        .chain(homes.iter().map(|home| &home.settings.secret))
        .map(SharedSecret::expose)
        .collect();
    let blame = |kind, name: &str, message: &str| {
        if let Some(entry) = root.table(kind).entries().find(|entry| entry.key() == name) {
            root.loader().error(&entry.key_location(), message);
        }
    };
    let check_key = |kind, name: &str, psk: &Psk| {
        if secrets.contains(psk.key.expose()) {
            blame(kind, name, "its PSK is also used as a shared secret");
        }
    };
    for client in clients.iter() {
        if let Some(psk) = client.psk() {
            check_key("clients", &client.name, psk);
        }
    }
    for home in homes {
        let Some(psk) = home
            .connector
            .as_ref()
            .and_then(|connector| connector.psk())
        else {
            continue;
        };
        check_key("home_servers", &home.settings.name, psk);
        let mut theirs = clients.iter().filter_map(|client| client.psk());
        if theirs.any(|other| other.identity == psk.identity) {
            let message = "a client has its `psk_identity` too; each direction needs its own";
            blame("home_servers", &home.settings.name, message);
        }
    }
}

/// For a table whose transport is not TLS, where these keys would give a false sense of safety.
pub(super) fn forbid(table: &Table, keys: &[&'static str]) {
    for setting in keys.iter().filter_map(|key| table.get(key)) {
        let message = format!(r#"`{}` needs transport = "tls""#, setting.key());
        table.loader().error(&setting.key_location(), message);
    }
}

pub(super) fn refuse<T>(table: &Table, message: &str) -> Option<T> {
    table.loader().error(&table.location(), message);
    None
}
