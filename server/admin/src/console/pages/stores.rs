//! Leases and lock-outs.

use askama::Template;
use axum::Extension;
use axum::extract::Path;

use crate::console::api::{Outcome, segment};
use crate::console::readable::ReadableText;
use crate::console::visit::{Listing, Visit, redirect, render};
use crate::model::{Lease, Lockout};

#[derive(Template)]
#[template(path = "leases.html")]
struct LeasesPage<'a> {
    visit: &'a Visit,
    listing: Listing<Lease>,
}

#[derive(Template)]
#[template(path = "lockouts.html")]
struct LockoutsPage<'a> {
    visit: &'a Visit,
    listing: Listing<Lockout>,
}

pub(in crate::console) async fn leases(Extension(visit): Extension<Visit>) -> Outcome {
    Ok(render(&LeasesPage {
        visit: &visit,
        listing: visit.list(&["q"]).await?,
    }))
}

pub(in crate::console) async fn release_lease(Extension(visit): Extension<Visit>) -> Outcome {
    let pool = segment(visit.fields.exact("pool"));
    let address = segment(visit.fields.exact("address"));
    let route = format!("/v1/leases/{pool}/{address}");
    visit.api.delete(&route).await?;
    Ok(redirect("/leases", &[("notice", "lease-released")]))
}

pub(in crate::console) async fn lockouts(Extension(visit): Extension<Visit>) -> Outcome {
    Ok(render(&LockoutsPage {
        visit: &visit,
        listing: visit.list(&["q"]).await?,
    }))
}

pub(in crate::console) async fn clear_lockout(
    Extension(visit): Extension<Visit>,
    Path(id): Path<String>,
) -> Outcome {
    let route = format!("/v1/lockouts/{}", segment(&id));
    visit.api.delete(&route).await?;
    Ok(redirect("/lockouts", &[("notice", "lockout-cleared")]))
}
