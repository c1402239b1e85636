//! The web console. It has no scripts, and learns everything by calling the API with the user's
//! token, so it can never do more than the API allows.

mod api_client;
mod assets;
mod chart;
mod context;
mod fields;
mod format;
mod pages;
mod security;

use axum::Router;
use axum::middleware::{from_fn_with_state, map_response};
use axum::routing::{get, post};

use self::pages::{audit, explain, logins, overview, rules, server, sessions, sign_in};

pub(crate) fn router(api: Router) -> Router {
    let signed_in = Router::new()
        .route("/", get(overview::show))
        .route("/logins", get(logins::list))
        .route("/logins/{id}", get(logins::show))
        .route("/traces", post(logins::start_trace))
        .route("/traces/{id}/stop", post(logins::stop_trace))
        .route("/explain", get(explain::show).post(explain::ask))
        .route("/sessions", get(sessions::list))
        .route("/sessions/{id}/disconnect", post(sessions::disconnect))
        .route("/sessions/{id}/coa", post(sessions::change))
        .route("/leases", get(sessions::leases))
        .route("/leases/release", post(sessions::release_lease))
        .route("/lockouts", get(sessions::lockouts))
        .route("/lockouts/{id}/clear", post(sessions::clear_lockout))
        .route("/home-servers", get(server::home_servers))
        .route("/rules", get(rules::list))
        .route("/rules/new", get(rules::show_new).post(rules::create))
        .route("/rules/{id}/toggle", post(rules::toggle))
        .route("/rules/{id}/delete", post(rules::delete))
        .route("/audit", get(audit::list))
        .route("/reload", get(server::show_reload).post(server::reload))
        .route("/sign-out", post(sign_in::sign_out))
        .route_layer(from_fn_with_state(api.clone(), context::require_sign_in));
    Router::new()
        .route("/sign-in", get(sign_in::show).post(sign_in::submit))
        .route("/charts", get(overview::charts))
        .route("/assets/console.css", get(assets::stylesheet))
        .route("/assets/icon.svg", get(assets::icon))
        .merge(signed_in)
        .route_layer(map_response(security::add_headers))
        .with_state(api)
}
