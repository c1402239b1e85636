use askama::Template;
use axum::body::Body;
use axum::extract::State;
use axum::http::Method;
use axum::http::header::SET_COOKIE;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Redirect, Response};
use axum::{Extension, Router};

use crate::console::api::{Api, Outcome, Refusal, if_allowed};
use crate::console::fields::Fields;
use crate::console::guard::{self, SESSION_COOKIE, SIGN_IN_COOKIE};
use crate::console::readable::ReadableText;
use crate::console::visit::{Visit, redirect, render_form};
use crate::model::{Credentials, IssuedToken};

#[derive(Template)]
#[template(path = "sign_in.html")]
struct SignInPage<'a> {
    fields: &'a Fields,
    form_token: String,
    refusal: Option<&'a Refusal>,
}

pub(in crate::console) async fn show(request: Parts) -> Response {
    form(&request, &Fields::of_query(&request.uri), None)
}

pub(in crate::console) async fn submit(
    State(api): State<Router>,
    request: Parts,
    body: Body,
) -> Response {
    let fields = match Fields::of_form(body).await {
        Ok(fields) => fields,
        Err(refusal) => return form(&request, &Fields::default(), Some(&refusal)),
    };
    match sign_in(api, &request, &fields).await {
        Ok(issued) => {
            let cookie = guard::set_cookie(&request, SESSION_COOKIE, &issued.token);
            let next = Redirect::to(local_address(fields.text("next")));
            ([(SET_COOKIE, cookie)], next).into_response()
        }
        Err(refusal) => form(&request, &fields, Some(&refusal)),
    }
}

pub(in crate::console) async fn sign_out(
    Extension(visit): Extension<Visit>,
    request: Parts,
) -> Outcome {
    // Even if a rule forbids revoking the token, the browser must forget it.
    if_allowed(visit.api.send(Method::POST, "/v1/auth/logout", None).await)?;
    let cookie = guard::set_cookie(&request, SESSION_COOKIE, "");
    let next = redirect("/sign-in", &[("notice", "signed-out")]);
    Ok(([(SET_COOKIE, cookie)], next).into_response())
}

async fn sign_in(api: Router, request: &Parts, fields: &Fields) -> Outcome<IssuedToken> {
    let cookie = guard::cookie(request, SIGN_IN_COOKIE);
    guard::check_form(request, fields, cookie.as_deref())?;
    let credentials = Credentials {
        username: fields.text("username").to_owned(),
        password: fields.exact("password").to_owned(),
        // Authenticator apps show the code in two halves.
        totp_code: fields.optional("code").map(|code| code.replace(' ', "")),
    };
    let api = Api::new(api, None, &request.extensions);
    api.post("/v1/auth/login", credentials).await
}

fn form(request: &Parts, fields: &Fields, refusal: Option<&Refusal>) -> Response {
    let known = guard::cookie(request, SIGN_IN_COOKIE);
    let value = known.clone().unwrap_or_else(guard::random_value);
    let page = SignInPage {
        fields,
        form_token: guard::form_token(&value),
        refusal,
    };
    let new_cookie = known.is_none().then(|| {
        [(
            SET_COOKIE,
            guard::set_cookie(request, SIGN_IN_COOKIE, &value),
        )]
    });
    (new_cookie, render_form(&page, refusal)).into_response()
}

/// Browsers take `//host` and `/\host` for another site, and drop tabs and newlines first.
fn local_address(wanted: &str) -> &str {
    let is_plain = wanted
        .bytes()
        .all(|byte| byte.is_ascii_graphic() && byte != b'\\');
    if is_plain && wanted.starts_with('/') && !wanted.starts_with("//") {
        wanted
    } else {
        "/"
    }
}
