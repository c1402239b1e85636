//! The web service: where it is, the connections to it, and whether it is up.

use std::error::Error;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use radgate_pipeline::text::{Diagnostic, Setting, Table};
use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Certificate, Client, Identity, Method, StatusCode, Url, redirect, tls};
use tokio::sync::Semaphore;

const MAX_BODY: usize = 256 << 10;

/// The services in use. Those whose settings stay the same keep their connections over a reload.
#[derive(Default)]
pub(crate) struct WebServices(Mutex<Vec<Weak<WebService>>>);

pub(crate) struct WebService {
    access: Access,
    client: Client,
    busy: Semaphore,
    is_down: AtomicBool,
}

#[derive(PartialEq)]
pub(crate) struct Access {
    url: Url,
    headers: HeaderMap,
    timeout: Duration,
    max_connections: usize,
    ca: Option<Vec<u8>>,
    /// Our certificate and its key.
    identity: Option<(Vec<u8>, Vec<u8>)>,
}

pub(crate) struct Response {
    pub(crate) status: StatusCode,
    pub(crate) body: Vec<u8>,
}

impl WebServices {
    pub(crate) fn get(&self, access: Access) -> Result<Arc<WebService>, String> {
        let mut known = self.0.lock();
        known.retain(|service| service.strong_count() > 0);
        let mut living = known.iter().filter_map(Weak::upgrade);
        if let Some(same) = living.find(|service| service.access == access) {
            return Ok(same);
        }
        let service = Arc::new(WebService {
            client: access.client()?,
            busy: Semaphore::new(access.max_connections),
            is_down: AtomicBool::new(false),
            access,
        });
        known.push(Arc::downgrade(&service));
        Ok(service)
    }
}

impl WebService {
    /// All of the URL that may be shown, since the rest can hold a password or a token.
    pub(crate) fn origin(&self) -> String {
        self.access.url.origin().ascii_serialization()
    }

    pub(crate) fn is_up(&self) -> bool {
        !self.is_down.load(Ordering::Relaxed)
    }

    /// An answer of any status shows that it is up.
    pub(crate) async fn probe(&self) {
        let _noted = self.send(Method::HEAD, "", None).await;
    }

    /// `target` is a path with its query, already escaped. It goes after the path of `url`.
    pub(crate) async fn send(
        &self,
        method: Method,
        target: &str,
        body: Option<String>,
    ) -> Result<Response, String> {
        let patience = self.access.timeout;
        let _permit = (tokio::time::timeout(patience, self.busy.acquire()).await)
            .map_err(|_| format!("all of `max_connections` were busy for {patience:?}"))?;
        let mut request = self.client.request(method, self.url_of(target));
        if let Some(body) = body {
            request = request
                .header(header::CONTENT_TYPE, "application/json")
                .body(body);
        }
        let outcome = (tokio::time::timeout(patience, receive(request)).await)
            .unwrap_or_else(|_| Err(format!("no answer within {patience:?}")));
        match (
            &outcome,
            self.is_down.swap(outcome.is_err(), Ordering::Relaxed),
        ) {
            (Err(cause), false) => log::warn!("Web service {} is down: {cause}", self.origin()),
            (Ok(_), true) => log::info!("Web service {} is up again", self.origin()),
            _ => {}
        }
        outcome
    }

    fn url_of(&self, target: &str) -> Url {
        let (base, mut url) = (&self.access.url, self.access.url.clone());
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        if !path.is_empty() {
            url.set_path(&format!("{}{path}", base.path().trim_end_matches('/')));
        }
        match (base.query(), query) {
            (_, "") => {}
            (Some(fixed), _) => url.set_query(Some(&format!("{fixed}&{query}"))),
            (None, _) => url.set_query(Some(query)),
        }
        url
    }
}

async fn receive(request: reqwest::RequestBuilder) -> Result<Response, String> {
    let mut response = request.send().await.map_err(root_cause)?;
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(root_cause)? {
        if body.len() + chunk.len() > MAX_BODY {
            return Err(format!("the answer is longer than {MAX_BODY} octets"));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Response {
        status: response.status(),
        body,
    })
}

fn root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let mut cause: &dyn Error = &error;
    while let Some(deeper) = cause.source() {
        cause = deeper;
    }
    cause.to_string()
}

impl Access {
    pub(crate) fn load(table: &Table) -> Option<Self> {
        let tls = table.table("tls");
        let ca = tls.get("ca").and_then(Setting::file);
        let identity = match (tls.get("certificate"), tls.get("key")) {
            (None, None) => None,
            _ => tls
                .require("certificate")
                .and_then(Setting::file)
                .zip(tls.require("key").and_then(Setting::secret_file)),
        };
        tls.finish();
        let access = Self {
            headers: table
                .table("headers")
                .entries()
                .filter_map(load_header)
                .collect(),
            timeout: table.period("timeout", Duration::from_secs(3)),
            max_connections: table.integer("max_connections", 1..=4096, 64) as usize,
            ca,
            identity,
            url: load_url(table)?,
        };
        if tls.entries().next().is_some() && access.url.scheme() != "https" {
            table.loader().error(
                &tls.location(),
                "`tls` has no effect without an https:// URL",
            );
        }
        Some(access)
    }

    fn client(&self) -> Result<Client, String> {
        let mut headers = self.headers.clone();
        headers
            .entry(header::ACCEPT)
            .or_insert(HeaderValue::from_static("application/json"));
        // A redirect or a proxy from the environment would take passwords somewhere else.
        let mut builder = Client::builder()
            .redirect(redirect::Policy::none())
            .no_proxy()
            .tls_version_min(tls::Version::TLS_1_2)
            .user_agent("radgate")
            .default_headers(headers)
            .pool_max_idle_per_host(self.max_connections);
        if let Some(ca) = &self.ca {
            let certificates = Certificate::from_pem_bundle(ca).unwrap_or_default();
            if certificates.is_empty() {
                return Err("`ca` holds no certificate in PEM form".into());
            }
            builder = builder.tls_certs_only(certificates);
        }
        if let Some((certificate, key)) = &self.identity {
            let identity = Identity::from_pkcs8_pem(certificate, key).map_err(
                |_| "`certificate` and `key` must be PEM, and the key unencrypted PKCS #8",
            )?;
            builder = builder.identity(identity);
        }
        builder
            .build()
            .map_err(|error| format!("TLS cannot be set up: {}", root_cause(error)))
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
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let is_loopback = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    if url.scheme() == "http" && !is_loopback {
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
