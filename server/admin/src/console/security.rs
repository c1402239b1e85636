//! What keeps other sites out: cookies, the tokens of forms, and headers.

use axum::http::HeaderValue;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, COOKIE, HOST, ORIGIN, REFERRER_POLICY,
    X_CONTENT_TYPE_OPTIONS,
};
use axum::http::request::Parts;
use axum::response::Response;
use constant_time_eq::constant_time_eq;
use data_encoding::BASE64URL_NOPAD;
use sha2::{Digest, Sha256};

use super::api_client::{PageError, PageResult};
use super::fields::Fields;
use crate::server_handle::Peer;

/// Holds the API token.
pub(super) const SESSION_COOKIE: &str = "radgate_session";
/// Holds a random value, to which the sign-in form is tied.
pub(super) const SIGN_IN_COOKIE: &str = "radgate_sign_in";

const PAGE_POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; \
    frame-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
/// For the charts, which the overview frames.
pub(super) const FRAME_POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; \
    form-action 'none'; base-uri 'none'; frame-ancestors 'self'";

pub(super) async fn add_headers(mut response: Response) -> Response {
    for (name, value) in [
        (CONTENT_SECURITY_POLICY, PAGE_POLICY),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // Under `no-referrer`, browsers would send our own forms with `Origin: null`.
        (REFERRER_POLICY, "same-origin"),
    ] {
        let header = response.headers_mut().entry(name);
        header.or_insert(HeaderValue::from_static(value));
    }
    response
}

pub(super) fn cookie(request: &Parts, name: &str) -> Option<String> {
    let headers = request.headers.get_all(COOKIE).iter();
    headers
        .flat_map(|header| header.as_bytes().split(|byte| *byte == b';'))
        .filter_map(|pair| str::from_utf8(pair).ok()?.trim().split_once('='))
        .find(|(key, value)| *key == name && !value.is_empty())
        .map(|(_, value)| value.to_owned())
}

/// A Set-Cookie value that lasts until the browser closes. An empty `value` removes the cookie.
pub(super) fn set_cookie(request: &Parts, name: &str, value: &str) -> String {
    let mut cookie = format!("{name}={value}; Path=/; HttpOnly; SameSite=Strict");
    // Behind a proxy that ends TLS, only the origin tells.
    let origin = request.headers.get(ORIGIN);
    if is_tls(request) || origin.is_some_and(|origin| origin.as_bytes().starts_with(b"https://")) {
        cookie.push_str("; Secure");
    }
    if value.is_empty() {
        cookie.push_str("; Max-Age=0");
    }
    cookie
}

pub(super) fn random_value() -> String {
    BASE64URL_NOPAD.encode(&rand::random::<[u8; 32]>())
}

/// Only who knows the cookie can compute this, and it does not give the cookie away. It needs no
/// key, so a form outlives a restart and works on any server that shares the accounts.
pub(super) fn form_token(cookie: &str) -> String {
    BASE64URL_NOPAD.encode(&Sha256::digest(format!("radgate console form {cookie}")))
}

pub(super) fn check_form(request: &Parts, fields: &Fields, cookie: Option<&str>) -> PageResult<()> {
    if !is_from_this_origin(request) {
        return Err(PageError::invalid(
            "this form was sent from another site, so nothing was done",
        ));
    }
    let sent = fields.exact("csrf").as_bytes();
    match cookie.map(form_token) {
        Some(expected) if constant_time_eq(expected.as_bytes(), sent) => Ok(()),
        _ => Err(PageError::invalid(
            "this form is out of date or cookies are blocked, so nothing was done",
        )),
    }
}

/// Browsers send Origin with every form. Any other caller still needs the form's token.
fn is_from_this_origin(request: &Parts) -> bool {
    let Some(origin) = request.headers.get(ORIGIN) else {
        return true;
    };
    let host = request.headers.get(HOST).map(HeaderValue::as_bytes);
    let is_host_after = |scheme: &[u8]| {
        let rest = origin.as_bytes().strip_prefix(scheme);
        rest.is_some() && rest == host
    };
    is_host_after(b"https://") || !is_tls(request) && is_host_after(b"http://")
}

fn is_tls(request: &Parts) -> bool {
    let peer = request.extensions.get::<Peer>();
    peer.is_some_and(|peer| peer.is_tls)
}
