//! A web page can point its own name at 127.0.0.1, and then call a loopback listener as its own
//! origin (DNS rebinding). Its Host header gives it away. With TLS, the certificate does.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use crate::model::Failure;
use crate::{Admin, Peer};

/// They take no token, and monitors call them by any name.
const PROBES: [&str; 4] = ["/healthz", "/readyz", "/metrics", "/openapi.json"];

pub(crate) async fn check(
    State(admin): State<Arc<Admin>>,
    request: Request,
    next: Next,
) -> Response {
    let peer = request.extensions().get::<Peer>();
    if peer.is_some_and(|peer| peer.is_listener_on_loopback && !peer.is_tls)
        && !PROBES.contains(&request.uri().path())
        && let Some(host) = request.headers().get(header::HOST)
        && !is_ours(host.as_bytes(), &admin.settings().hosts)
    {
        let error = "the name in the Host header is not in `admin.hosts`".into();
        return (StatusCode::MISDIRECTED_REQUEST, Json(Failure { error })).into_response();
    }
    next.run(request).await
}

fn is_ours(header: &[u8], names: &[String]) -> bool {
    let Ok(authority) = Authority::try_from(header) else {
        return false;
    };
    let host = authority.host();
    host.parse::<Ipv4Addr>().is_ok()
        || host.trim_matches(['[', ']']).parse::<Ipv6Addr>().is_ok()
        || host.eq_ignore_ascii_case("localhost")
        || names.iter().any(|name| name.eq_ignore_ascii_case(host))
}
