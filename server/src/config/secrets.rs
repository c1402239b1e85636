//! The shared secrets of clients and home servers.

use radgate_radius::SharedSecret;
use radgate_source::{DEMO_SECRET, Diagnostic, Setting, Table};

use super::clients::Clients;
use crate::net::proof::Psk;
use crate::proxy::HomeTable;

/// One captured packet is enough to search for a secret this short offline.
const WEAK_LENGTH: usize = 12;

pub(super) fn is(setting: Setting, secret: &SharedSecret) -> bool {
    setting.as_str().map(str::as_bytes) == Some(secret.expose())
}

/// Reads `secret`. `exposed` says that packets signed with it can cross a network.
pub(super) fn load(table: &Table, exposed: bool) -> Option<SharedSecret> {
    let setting = table.require("secret")?;
    let secret = setting.secret()?;
    let warn = |lint, message: &str| {
        table.loader().warn(|| {
            let warning = Diagnostic::warning(&setting.key_location(), message).lint(lint);
            warning
                .help("use 24 or more random characters, such as `openssl rand -base64 24` prints")
        });
    };
    if secret == DEMO_SECRET.as_bytes() {
        if exposed {
            warn(
                "demo-secret",
                "the demo secret is used, and this peer or a listener is not on loopback",
            );
        }
    } else if secret.len() <= WEAK_LENGTH {
        warn(
            "weak-secret",
            "this secret is weak: it has 12 octets or fewer",
        );
    }
    Some(SharedSecret::new(&secret))
}

/// RFC 9813: MD5 must not expose a key, and we must not be made to talk to ourselves.
pub(super) fn check_keys(root: &Table, clients: &Clients, homes: &[HomeTable]) {
    let secrets: foldhash::HashSet<_> = clients
        .iter()
        .map(|client| &client.secret)
        .chain(homes.iter().map(|home| &home.settings.secret))
        .map(SharedSecret::expose)
        .collect();
    let report = |kind, name: &str, message: &str| {
        if let Some(entry) = root.table(kind).entries().find(|entry| entry.key() == name) {
            root.loader().error(&entry.key_location(), message);
        }
    };
    let check_key = |kind, name: &str, psk: &Psk| {
        if secrets.contains(psk.key.expose()) {
            report(kind, name, "its PSK is also used as a shared secret");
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
            report("home_servers", &home.settings.name, message);
        }
    }
}
