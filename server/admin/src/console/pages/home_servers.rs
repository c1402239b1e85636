use askama::Template;
use axum::Extension;

use crate::console::api::Outcome;
use crate::console::readable::{ReadableNumber, ReadableText};
use crate::console::visit::{Visit, render};
use crate::model::HomeServer;

#[derive(Template)]
#[template(path = "home_servers.html")]
struct HomeServersPage<'a> {
    visit: &'a Visit,
    servers: Vec<HomeServer>,
}

pub(in crate::console) async fn list(Extension(visit): Extension<Visit>) -> Outcome {
    Ok(render(&HomeServersPage {
        visit: &visit,
        servers: visit.api.get("/v1/home-servers").await?,
    }))
}
