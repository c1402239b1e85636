//! The settings that say how a web service is reached.

use std::time::Duration;

use radgate_pipeline::backend::{TlsFiles, is_loopback_host, root_cause};
use radgate_source::{Diagnostic, Setting, Table};
use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Certificate, Client, Identity, Url, redirect, tls};

#[derive(PartialEq)]
pub(crate) struct ConnectionSettings {
    pub(crate) url: Url,
    pub(crate) timeout: Duration,
    pub(crate) max_connections: usize,
    headers: HeaderMap,
    tls: TlsFiles,
}

/// What is wrong with the `tls` table.
#[derive(Debug, thiserror::Error)]
pub(crate) enum TlsError {
    #[error("`ca` holds no certificate in PEM form")]
    NoCertificate,
    #[error("`certificate` and `key` must be PEM, and the key unencrypted PKCS #8")]
    BadIdentity,
    #[error("TLS cannot be set up: {}", root_cause(.0))]
    Setup(reqwest::Error),
}

impl ConnectionSettings {
    pub(crate) fn load(table: &Table) -> Option<Self> {
        let tls = table.table("tls");
        let settings = Self {
            headers: table
                .table("headers")
                .entries()
                .filter_map(load_header)
                .collect(),
            timeout: table.period("timeout", Duration::from_secs(3)),
            max_connections: table.integer("max_connections", 1..=4096, 64) as usize,
            tls: TlsFiles::load(&tls),
            url: load_url(table)?,
        };
        if tls.entries().next().is_some() && settings.url.scheme() != "https" {
            table.loader().error(
                &tls.location(),
                "`tls` has no effect without an https:// URL",
            );
        }
        Some(settings)
    }

    /// It keeps a connection for the next call for `idle_time`, which may be none.
    pub(crate) fn client(&self, idle_time: Duration) -> Result<Client, TlsError> {
        let mut headers = self.headers.clone();
        headers
            .entry(header::ACCEPT)
            .or_insert(HeaderValue::from_static("application/json"));
        // RFC 9110 section 12.5.3: without this, the service may compress as it likes.
        headers
            .entry(header::ACCEPT_ENCODING)
            .or_insert(HeaderValue::from_static("identity"));
        let max_idle = if idle_time.is_zero() {
            0
        } else {
            self.max_connections
        };
        // A redirect or a proxy from the environment would take passwords somewhere else.
        let mut builder = Client::builder()
            .redirect(redirect::Policy::none())
            .no_proxy()
            .tls_version_min(tls::Version::TLS_1_2)
            .user_agent("radgate")
            .default_headers(headers)
            .pool_idle_timeout(idle_time)
            .pool_max_idle_per_host(max_idle);
        if let Some(ca) = &self.tls.ca {
            let certificates = Certificate::from_pem_bundle(ca).unwrap_or_default();
            if certificates.is_empty() {
                return Err(TlsError::NoCertificate);
            }
            builder = builder.tls_certs_only(certificates);
        }
        if let Some((certificate, key)) = &self.tls.identity {
            let identity =
                Identity::from_pkcs8_pem(certificate, key).map_err(|_| TlsError::BadIdentity)?;
            builder = builder.identity(identity);
        }
        builder.build().map_err(TlsError::Setup)
    }
}

fn load_url(table: &Table) -> Option<Url> {
    let setting = table.require("url")?;
    let text = String::from_utf8_lossy(&plain_or_indirect(setting)?).into_owned();
    let url = Url::parse(&text)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"));
    let Some(url) = url.filter(|_| !text.contains("%{")) else {
        let message =
            "`url` must be an http:// or https:// URL; expansions go in a section's `path`";
        table.loader().error(&setting.key_location(), message);
        return None;
    };
    if url.scheme() == "http" && !url.host_str().is_some_and(is_loopback_host) {
        table.loader().warn(|| {
            Diagnostic::warning(
                &setting.key_location(),
                "requests would cross the network in clear text",
            )
            .lint("clear-text")
            .help("use https://")
        });
    }
    Some(url)
}

fn load_header(setting: Setting) -> Option<(HeaderName, HeaderValue)> {
    let value = HeaderValue::from_bytes(&plain_or_indirect(setting)?);
    let (Ok(name), Ok(mut value)) = (HeaderName::try_from(setting.key()), value) else {
        setting.error("this cannot be sent as an HTTP header");
        return None;
    };
    value.set_sensitive(true);
    Some((name, value))
}

/// Text that may or may not be a secret, and so may come from a file or the environment.
fn plain_or_indirect(setting: Setting) -> Option<Vec<u8>> {
    match setting.as_str() {
        Some(text) => Some(text.into()),
        None => setting.secret(),
    }
}
