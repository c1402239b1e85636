use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use openssl::error::ErrorStack;
use openssl::ssl::{SslContext, SslVerifyMode};
use radgate_source::{Diagnostic, Location, Place, Setting, Table};
use radgate_tls::TlsSettings;

use super::{Binding, listen, tls};
use crate::net::stream::Transport;

const DEFAULT_PORT: u16 = 9812;

/// A `[[listen]]` table of type `admin`. It speaks HTTP, so it has nothing to do with clients.
#[derive(Clone)]
pub(crate) struct AdminListen {
    pub(crate) binding: Binding,
    pub(crate) https: Option<Https>,
    pub(crate) max_connections: usize,
    pub(crate) max_connections_per_address: usize,
    /// For a handshake, a request's headers, and the wait for the next request.
    pub(crate) stall_timeout: Duration,
    pub(crate) place: Place,
}

#[derive(Clone)]
pub(crate) struct Https {
    pub(crate) settings: TlsSettings,
    pub(crate) context: SslContext,
}

impl AdminListen {
    pub(super) fn is_meant_by(table: &Table) -> bool {
        let given = table.get("type").and_then(Setting::as_str);
        given.is_some_and(|name| name.trim().eq_ignore_ascii_case("admin"))
    }

    /// The scheme and the address of the first one, without loading any file that it names.
    pub(crate) fn first_in(root: &Table) -> Option<(&'static str, SocketAddr)> {
        let mut tables = root.list("listen").into_iter().filter_map(Setting::table);
        let table = tables.find(Self::is_meant_by)?;
        let scheme = if wants_tls(&table) { "https" } else { "http" };
        Some((scheme, load_address(&table)?.0))
    }

    pub(super) fn load(table: &Table, taken: &[(Binding, Place)]) -> Option<Self> {
        let is_tls = wants_tls(table);
        let https = if is_tls {
            Https::load(table)
        } else {
            tls::forbid(table, &["tls"]);
            None
        };
        let count = |key, default| table.integer(key, 1..=65_536, default) as usize;
        let max_connections = count("max_connections", 256);
        let max_connections_per_address = count("max_connections_per_address", 64);
        let stall_timeout = table.period("stall_timeout", Duration::from_secs(20));
        let (address, location) = load_address(table)?;
        let binding = listen::claim(address, true, taken, table.loader(), &location)?;
        if !is_tls && !address.ip().to_canonical().is_loopback() {
            table.loader().warn(|| {
                let message = "admins' passwords and tokens would cross the network in clear text";
                Diagnostic::warning(&location, message)
                    .lint("clear-text")
                    .help(r#"set transport = "tls", or listen on 127.0.0.1"#)
            });
        }
        Some(Self {
            binding,
            https,
            max_connections,
            max_connections_per_address,
            stall_timeout,
            place: location.place(),
        })
    }

    pub(crate) fn scheme(&self) -> &'static str {
        if self.https.is_some() {
            "https"
        } else {
            "http"
        }
    }

    pub(crate) fn tls_settings(&self) -> Option<&TlsSettings> {
        self.https.as_ref().map(|https| &https.settings)
    }
}

impl Https {
    fn load(listener: &Table) -> Option<Self> {
        let table = listener.table("tls");
        let settings = TlsSettings::load(&table);
        table.finish();
        let settings = settings?;
        if !settings.has_certificate() {
            return tls::refuse(&table, "HTTPS needs a `certificate` and its `key`");
        }
        match context_of(&settings) {
            Ok(context) => Some(Self { settings, context }),
            Err(error) => tls::refuse(&table, &format!("OpenSSL refuses these settings: {error}")),
        }
    }
}

fn wants_tls(table: &Table) -> bool {
    table.choice("transport", &Transport::NAMES[1..]) == Transport::Tls
}

/// Also gives the place to blame for it.
fn load_address(table: &Table) -> Option<(SocketAddr, Location)> {
    Some(match table.get("address") {
        Some(setting) => (listen::read_address(setting)?, setting.location()),
        None => ((Ipv4Addr::LOCALHOST, DEFAULT_PORT).into(), table.location()),
    })
}

fn context_of(settings: &TlsSettings) -> Result<SslContext, ErrorStack> {
    let mut builder = settings.server_builder()?;
    if settings.has_ca() {
        builder.set_verify(SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT);
    }
    // OpenSSL wants one wherever it verifies peers and a session is resumed.
    builder.set_session_id_context(b"admin")?;
    Ok(builder.build())
}
