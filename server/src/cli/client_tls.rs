//! The options of `radgate client -P tls`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use radgate_source::{Loader, Severity, Source, read_toml};

use super::print_diagnostics;
use crate::config::load_connector;
use crate::net::stream::Connector;

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "With -P tls")]
pub(super) struct TlsOptions {
    /// Our certificate, followed by any intermediates
    #[arg(long, value_name = "FILE", requires_all = ["key", "ca"])]
    certificate: Option<String>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    key: Option<String>,
    /// The CAs that may vouch for the server
    #[arg(long, value_name = "FILE")]
    ca: Option<String>,
    /// Their revocation lists
    #[arg(long, value_name = "FILE")]
    crl: Option<String>,
    /// The name that the server's certificate must have [default: SERVER]
    #[arg(long, value_name = "NAME")]
    server_name: Option<String>,
    /// Use a pre-shared key with this identity, in place of certificates
    #[arg(long, value_name = "TEXT", requires = "psk")]
    psk_identity: Option<String>,
    /// Read that key from a file
    #[arg(long, value_name = "FILE", group = "psk")]
    psk_file: Option<String>,
    /// That key in hex, which `ps` then shows to others
    #[arg(long, value_name = "HEX", group = "psk")]
    psk_hex: Option<String>,
}

impl TlsOptions {
    /// The options are read as the keys of a home server, so that both are checked alike.
    pub(super) fn connector(&self, host: &str) -> Result<Connector> {
        let keys = [
            ("tls.certificate", &self.certificate),
            ("tls.key", &self.key),
            ("tls.ca", &self.ca),
            ("tls.crl", &self.crl),
            ("tls.server_name", &self.server_name),
            ("psk_identity", &self.psk_identity),
            ("psk.file", &self.psk_file),
            ("psk.hex", &self.psk_hex),
        ];
        // TOML reads a string of JSON as its own.
        let lines = keys.into_iter().filter_map(|(key, value)| {
            Some(format!(
                "{key} = {}\n",
                serde_json::Value::from(value.as_deref()?)
            ))
        });
        let text: String = lines.collect();
        anyhow::ensure!(
            !text.is_empty(),
            "-P tls needs --certificate, --key and --ca, or --psk-identity and a key"
        );
        let source = Source::new("options", PathBuf::new(), text.into_bytes());
        let loader = Loader::new(Path::new("."));
        let connector = read_toml(&loader, &source, |table| load_connector(table, host));
        let mut diagnostics = loader.take_diagnostics();
        diagnostics.retain(|diagnostic| diagnostic.severity == Severity::Error);
        print_diagnostics(&diagnostics);
        connector.flatten().context("cannot set up TLS")
    }
}
