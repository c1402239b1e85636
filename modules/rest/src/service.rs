//! The web service: the connections to it, and whether it is up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use radgate_pipeline::Services;
use radgate_pipeline::backend::{self, InUse};
use radgate_pipeline::queue::{Concurrency, Queue};
use reqwest::{Client, Method, StatusCode, Url, header};
use tokio::sync::Semaphore;

use crate::access::Access;
use crate::answer::Answer;

/// Load balancers and firewalls forget a quiet connection after a minute or more, often in silence.
const IDLE_TIME: Duration = Duration::from_secs(50);
/// Less than web servers keep an idle connection: Gunicorn 2 seconds, Apache and Node.js 5.
const SAFE_IDLE_TIME: Duration = Duration::from_secs(1);

pub(crate) struct WebService {
    access: Access,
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
    pub(crate) body: Option<String>,
    pub(crate) is_idempotent: bool,
}

impl WebService {
    pub(crate) fn shared(access: Access, services: &Services) -> Result<Arc<Self>, String> {
        let in_use = services.get::<InUse<Self>>();
        if let Some(same) = in_use.find(|service| service.access == access) {
            return Ok(same);
        }
        Ok(in_use.add(Self {
            pooled: access.client(IDLE_TIME)?,
            briefly_pooled: access.client(SAFE_IDLE_TIME)?,
            unpooled: access.client(Duration::ZERO)?,
            requests: Queue::new(Concurrency::fixed(access.max_connections)),
            busy: Semaphore::new(access.max_connections),
            is_down: AtomicBool::new(false),
            access,
        }))
    }

    /// All of the URL that may be shown, since the rest can hold a password or a token.
    pub(crate) fn origin(&self) -> String {
        self.access.url.origin().ascii_serialization()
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
            body: None,
            is_idempotent: true,
        };
        let _noted = self.send(&query).await;
    }

    pub(crate) async fn send(&self, query: &Query<'_>) -> Result<Answer, String> {
        let patience = self.access.timeout;
        let _permit = tokio::time::timeout(patience, self.busy.acquire())
            .await
            .map_err(|_| format!("all of `max_connections` were busy for {patience:?}"))?;
        let outcome = match tokio::time::timeout(patience, self.exchange(query)).await {
            Ok(outcome) => outcome.map_err(root_cause),
            Err(_) => Err(format!("no answer within {patience:?}")),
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
            match &query.body {
                Some(body) => request
                    .header(header::CONTENT_TYPE, "application/json")
                    .body(body.clone()),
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

/// Without the URL, which can hold a password or a token.
fn root_cause(error: reqwest::Error) -> String {
    backend::root_cause(&error.without_url())
}
