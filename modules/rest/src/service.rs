//! The web service: the connections to it, whether it is up, and its answers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use radgate_pipeline::Services;
use radgate_pipeline::backend::{InUse, root_cause};
use radgate_pipeline::queue::{Concurrency, Queue};
use radgate_radius::text::{escaped, from_utf8_or_latin_1};
use radgate_source::decode;
use reqwest::header::{CONTENT_ENCODING, CONTENT_TYPE, HeaderMap};
use reqwest::{Client, Method, Response, StatusCode, Url};
use tokio::sync::Semaphore;

use crate::settings::{ConnectionSettings, TlsError};

/// Load balancers and firewalls forget a quiet connection after a minute or more, often in silence.
const IDLE_TIME: Duration = Duration::from_secs(50);
/// Less than web servers keep an idle connection: Gunicorn 2 seconds, Apache and Node.js 5.
const SAFE_IDLE_TIME: Duration = Duration::from_secs(1);

const MAX_BODY: usize = 256 << 10;
/// The names of UTF-8, of its ASCII part, and of what [`decode`] turns into it.
const UNICODE_CHARSETS: [&str; 6] = [
    "utf-8", "utf8", "us-ascii", "utf-16", "utf-16le", "utf-16be",
];
const LATIN_1_CHARSETS: [&str; 3] = ["iso-8859-1", "latin1", "windows-1252"];

pub(crate) struct WebService {
    settings: ConnectionSettings,
    /// For calls that can be repeated if the service closes the connection under them.
    pooled: Client,
    /// For calls that cannot.
    briefly_pooled: Client,
    /// For the repeat, since the pool's other connections may be just as stale.
    unpooled: Client,
    requests: Queue,
    /// Bounds the callers that do not queue, too.
    busy: Semaphore,
    is_down: AtomicBool,
}

pub(crate) struct Query<'a> {
    pub(crate) method: Method,
    /// A path with its query, already escaped. It goes after the path of `url`.
    pub(crate) target: &'a str,
    /// They take the place of the service's own of the same names.
    pub(crate) headers: HeaderMap,
    pub(crate) body: Option<String>,
    pub(crate) is_idempotent: bool,
}

/// Why the service gave no answer.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Unavailable {
    #[error("all of `max_connections` were busy for {0:?}")]
    Busy(Duration),
    #[error("no answer within {0:?}")]
    Timeout(Duration),
    /// It must not have the URL, which can hold a password or a token.
    #[error("{}", root_cause(.0))]
    Http(reqwest::Error),
}

impl WebService {
    pub(crate) fn shared(
        settings: ConnectionSettings,
        services: &Services,
    ) -> Result<Arc<Self>, TlsError> {
        let in_use = services.get::<InUse<Self>>();
        if let Some(same) = in_use.find(|service| service.settings == settings) {
            return Ok(same);
        }
        Ok(in_use.add(Self {
            pooled: settings.client(IDLE_TIME)?,
            briefly_pooled: settings.client(SAFE_IDLE_TIME)?,
            unpooled: settings.client(Duration::ZERO)?,
            requests: Queue::new(Concurrency::fixed(settings.max_connections)),
            busy: Semaphore::new(settings.max_connections),
            is_down: AtomicBool::new(false),
            settings,
        }))
    }

    /// All of the URL that may be shown, since the rest can hold a password or a token.
    pub(crate) fn origin(&self) -> String {
        self.settings.url.origin().ascii_serialization()
    }

    pub(crate) fn requests(&self) -> &Queue {
        &self.requests
    }

    pub(crate) fn is_up(&self) -> bool {
        !self.is_down.load(Ordering::Relaxed)
    }

    /// An answer of any status shows that it is up.
    pub(crate) async fn probe(&self) {
        let query = Query {
            method: Method::HEAD,
            target: "",
            headers: HeaderMap::new(),
            body: None,
            is_idempotent: true,
        };
        let _recorded = self.send(&query).await;
    }

    pub(crate) async fn send(&self, query: &Query<'_>) -> Result<Answer, Unavailable> {
        let time_limit = self.settings.timeout;
        let _permit = tokio::time::timeout(time_limit, self.busy.acquire())
            .await
            .map_err(|_| Unavailable::Busy(time_limit))?;
        let outcome = match tokio::time::timeout(time_limit, self.exchange(query)).await {
            Ok(outcome) => outcome.map_err(|error| Unavailable::Http(error.without_url())),
            Err(_) => Err(Unavailable::Timeout(time_limit)),
        };
        match (
            &outcome,
            self.is_down.swap(outcome.is_err(), Ordering::Relaxed),
        ) {
            (Err(cause), false) => tracing::warn!("Web service {} is down: {cause}", self.origin()),
            (Ok(_), true) => tracing::info!("Web service {} is up again", self.origin()),
            _ => {}
        }
        outcome
    }

    async fn exchange(&self, query: &Query<'_>) -> reqwest::Result<Answer> {
        let send_with = |client: &Client| {
            let request = client.request(query.method.clone(), self.url_of(query.target));
            let request = request.headers(query.headers.clone());
            match &query.body {
                Some(body) => request.body(body.clone()),
                None => request,
            }
            .send()
        };
        let client = if query.is_idempotent {
            &self.pooled
        } else {
            &self.briefly_pooled
        };
        let response = match send_with(client).await {
            // RFC 9110 section 9.2.2: the service may have acted before the connection closed.
            Err(error) if query.is_idempotent && !error.is_connect() => {
                send_with(&self.unpooled).await
            }
            // Section 15.5.9: it has not had the whole request. Some say this as they close an idle connection.
            Ok(response) if response.status() == StatusCode::REQUEST_TIMEOUT => {
                send_with(&self.unpooled).await
            }
            first => first,
        };
        Answer::receive(response?).await
    }

    fn url_of(&self, target: &str) -> Url {
        let (base, mut url) = (&self.settings.url, self.settings.url.clone());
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

/// A web service's answer, as far as HTTP goes.
pub(crate) struct Answer {
    pub(crate) status: StatusCode,
    /// Its Content-Type, which is empty if it has none.
    pub(crate) media_type: String,
    /// In UTF-8. One that cannot be read matters only with a status whose body is used.
    pub(crate) body: Result<Vec<u8>, BodyError>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BodyError {
    #[error("the answer is longer than {MAX_BODY} octets")]
    TooLong,
    #[error("the answer has the Content-Encoding `{0}`; have the service send it uncompressed")]
    Compressed(String),
    #[error("the answer is in the character set `{0}`; have the service send UTF-8")]
    Charset(String),
    #[error("the answer is not text in UTF-8, and names no other character set")]
    NotText,
}

impl Answer {
    async fn receive(mut response: Response) -> reqwest::Result<Self> {
        let (status, mut octets) = (response.status(), Vec::new());
        let media_type = response.headers().get(CONTENT_TYPE);
        let media_type =
            media_type.map_or_else(String::new, |name| from_utf8_or_latin_1(name.as_bytes()));
        while let Some(chunk) = response.chunk().await? {
            if octets.len() + chunk.len() > MAX_BODY {
                let body = Err(BodyError::TooLong);
                return Ok(Self {
                    status,
                    media_type,
                    body,
                });
            }
            octets.extend_from_slice(&chunk);
        }
        let body = as_utf8(octets, response.headers());
        Ok(Self {
            status,
            media_type,
            body,
        })
    }
}

/// RFC 8259 section 8.1 asks for UTF-8, but Java's servlets default to Latin-1, and .NET and PHP
/// may write a byte-order mark.
fn as_utf8(octets: Vec<u8>, headers: &HeaderMap) -> Result<Vec<u8>, BodyError> {
    let is_compressed = |coding: &&[u8]| !coding.eq_ignore_ascii_case(b"identity");
    let coding = headers.get(CONTENT_ENCODING).map(|value| value.as_bytes());
    // A misconfigured service names its character set there, and the body is plain all the same.
    if let Some(coding) = coding.filter(is_compressed)
        && !octets.is_empty()
        && !octets.trim_ascii_start().starts_with(b"{")
    {
        return Err(BodyError::Compressed(escaped(coding)));
    }
    let octets = decode(octets).map_err(|_| BodyError::NotText)?;
    // Many a label is only a default, and other text is hardly ever valid UTF-8 by chance.
    if str::from_utf8(&octets).is_ok() {
        return Ok(octets);
    }
    let charset = charset(headers).ok_or(BodyError::NotText)?;
    // Windows-1252 differs from Latin-1 in these octets alone.
    let is_latin_1 = !octets.iter().any(|octet| (0x80..0xa0).contains(octet));
    match charset.as_str() {
        name if is_latin_1 && LATIN_1_CHARSETS.contains(&name) => {
            Ok(from_utf8_or_latin_1(&octets).as_bytes().into())
        }
        name if UNICODE_CHARSETS.contains(&name) => Err(BodyError::NotText),
        name => Err(BodyError::Charset(escaped(name.as_bytes()))),
    }
}

/// In lower case (RFC 9110 section 8.3.1).
fn charset(headers: &HeaderMap) -> Option<String> {
    let media_type = headers
        .get(CONTENT_TYPE)?
        .to_str()
        .ok()?
        .to_ascii_lowercase();
    let mut parameters = media_type.split(';').map(str::trim);
    let name = parameters.find_map(|parameter| parameter.strip_prefix("charset="))?;
    Some(name.trim_matches('"').into())
}
