//! What needs no token.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use utoipa::openapi::OpenApi;

use super::Shared;
use crate::Admin;

const METRICS_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(super) fn router(admin: &Arc<Admin>, document: OpenApi) -> Router {
    let document = axum::body::Bytes::from(serde_json::json!(document).to_string());
    let document = ([(header::CONTENT_TYPE, "application/json")], document);
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
        .route("/openapi.json", get(move || std::future::ready(document)))
        .with_state(admin.clone())
}

async fn readiness(State(admin): Shared) -> impl IntoResponse {
    let readiness = admin.server.readiness();
    let status = if readiness.ready {
        StatusCode::OK
    } else {
        StatusCode::SERVICE_UNAVAILABLE
    };
    (status, Json(readiness))
}

async fn metrics(State(admin): Shared) -> impl IntoResponse {
    (
        [(header::CONTENT_TYPE, METRICS_TYPE)],
        admin.server.metrics(),
    )
}
