//! Every reply that is not a success has a [`Failure`] for its body.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};

use crate::Problem;
use crate::error::Error;
use crate::model::Failure;

const MAX_REJECTION_LENGTH: usize = 4096;

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status = match &self {
            Self::Problem(Problem::Invalid(_)) => StatusCode::BAD_REQUEST,
            Self::Problem(Problem::NotFound(_)) => StatusCode::NOT_FOUND,
            Self::Problem(Problem::Conflict(_)) => StatusCode::CONFLICT,
            Self::Problem(Problem::Unavailable(_)) | Self::Database(_) | Self::Key { .. } => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            Self::Unauthenticated(_) => StatusCode::UNAUTHORIZED,
            Self::Forbidden(_) => StatusCode::FORBIDDEN,
            Self::TooManyAttempts(_) => StatusCode::TOO_MANY_REQUESTS,
        };
        let error = self.to_string();
        // It takes a right password to get this far, so nobody else can fill the log.
        if matches!(self, Self::Key { .. }) {
            log::error!("{error}");
        }
        let mut response = (status, Json(Failure { error })).into_response();
        let headers = response.headers_mut();
        match self {
            // RFC 6750 section 3.
            Self::Unauthenticated(_) => {
                headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
            }
            Self::TooManyAttempts(wait) => {
                headers.insert(header::RETRY_AFTER, (wait.as_secs() + 1).into());
            }
            _ => {}
        }
        response
    }
}

/// Puts the framework's own refusals into our form, and keeps every reply out of caches.
pub(super) async fn finish(mut response: Response) -> Response {
    let content_type = response.headers().get(header::CONTENT_TYPE);
    let is_json = content_type.is_some_and(|given| given == "application/json");
    if !response.status().is_success() && !is_json {
        let status = match response.status() {
            StatusCode::UNPROCESSABLE_ENTITY => StatusCode::BAD_REQUEST,
            other => other,
        };
        let text = axum::body::to_bytes(response.into_body(), MAX_REJECTION_LENGTH).await;
        let error = match text {
            Ok(text) if !text.is_empty() => without_value(&String::from_utf8_lossy(&text)),
            _ => status.to_string(),
        };
        response = (status, Json(Failure { error })).into_response();
    }
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    let nosniff = HeaderValue::from_static("nosniff");
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, nosniff);
    response
}

/// serde quotes a value of the wrong type, which may be a password.
fn without_value(message: &str) -> String {
    let parts = message
        .split_once("invalid type: ")
        .and_then(|(start, rest)| Some((start, rest.rsplit_once(", expected ")?.1)));
    match parts {
        Some((start, expected)) => format!("{start}expected {expected}"),
        None => message.to_owned(),
    }
}
