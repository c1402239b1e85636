//! The web service: the connections to it, and whether it is up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use radgate_pipeline::Services;
use radgate_pipeline::backend::{self, InUse};
use reqwest::{Client, Method, StatusCode, Url, header};
use tokio::sync::Semaphore;

use crate::access::Access;

const MAX_BODY: usize = 256 << 10;

pub(crate) struct WebService {
    access: Access,
    client: Client,
    busy: Semaphore,
    is_down: AtomicBool,
}

pub(crate) struct Response {
    pub(crate) status: StatusCode,
    pub(crate) body: Vec<u8>,
}

impl WebService {
    pub(crate) fn shared(access: Access, services: &Services) -> Result<Arc<Self>, String> {
        let in_use = services.get::<InUse<Self>>();
        if let Some(same) = in_use.find(|service| service.access == access) {
            return Ok(same);
        }
        Ok(in_use.add(Self {
            client: access.client()?,
            busy: Semaphore::new(access.max_connections),
            is_down: AtomicBool::new(false),
            access,
        }))
    }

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
        let _permit = tokio::time::timeout(patience, self.busy.acquire())
            .await
            .map_err(|_| format!("all of `max_connections` were busy for {patience:?}"))?;
        let mut request = self.client.request(method, self.url_of(target));
        if let Some(body) = body {
            request = request
                .header(header::CONTENT_TYPE, "application/json")
                .body(body);
        }
        let outcome = tokio::time::timeout(patience, receive(request))
            .await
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

/// Without the URL, which can hold a password or a token.
fn root_cause(error: reqwest::Error) -> String {
    backend::root_cause(&error.without_url())
}
