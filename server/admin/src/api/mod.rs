//! The routes. Each is declared once, with the right that it takes, and that one declaration gives
//! the router, its guard and the OpenAPI document.

mod accounts;
mod auth;
mod failure;
mod guard;
mod policy;
mod probes;
mod steering;
mod table;

use std::sync::Arc;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::middleware::{from_fn_with_state, map_response};
use axum::routing::any;

use self::table::Table;
use crate::Admin;
use crate::error::Error;

const MAX_BODY_LENGTH: usize = 64 * 1024;

type Shared = axum::extract::State<Arc<Admin>>;

pub(crate) fn router(admin: &Arc<Admin>) -> Router {
    let mut table = Table::new(admin);
    auth::declare(&mut table);
    accounts::declare(&mut table);
    policy::declare(&mut table);
    steering::declare(&mut table);
    let (routes, document) = table.finish();
    let v1 = routes
        .route("/v1/{*rest}", any(async || Error::no_such("route")))
        .route_layer(from_fn_with_state(admin.clone(), guard::authenticate))
        .route_layer(DefaultBodyLimit::max(MAX_BODY_LENGTH))
        .route_layer(map_response(failure::finish))
        .with_state(admin.clone());
    probes::router(admin, document).merge(v1)
}
