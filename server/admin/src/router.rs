//! The API and the console together, behind a check of the Host header.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};

use crate::admin::Admin;
use crate::model::Failure;
use crate::server_handle::Peer;
use crate::{api, console};

/// They take no token, and monitors call them by any name.
const PROBES: [&str; 4] = ["/healthz", "/readyz", "/metrics", "/openapi.json"];

/// Everything that the admin listener serves.
pub fn router(admin: &Arc<Admin>) -> Router {
    let api = api::router(admin);
    let check_host = from_fn_with_state(admin.clone(), check_host);
    console::router(api.clone()).merge(api).layer(check_host)
}

/// A web page can point its own name at 127.0.0.1, and then call a loopback listener as its own
/// origin (DNS rebinding). Its Host header gives it away. With TLS, the certificate does.
async fn check_host(State(admin): State<Arc<Admin>>, request: Request, next: Next) -> Response {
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
