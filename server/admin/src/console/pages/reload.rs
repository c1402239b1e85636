use askama::Template;
use axum::Extension;

use crate::console::api::{Outcome, if_allowed};
use crate::console::readable::ReadableText;
use crate::console::visit::{Visit, render};
use crate::model::{Reload, Status};

#[derive(Template)]
#[template(path = "reload.html")]
struct ReloadPage<'a> {
    visit: &'a Visit,
    reload: Option<Reload>,
}

pub(in crate::console) async fn show(Extension(visit): Extension<Visit>) -> Outcome {
    let status = if_allowed(visit.api.get::<Status>("/v1/status").await)?;
    Ok(render(&ReloadPage {
        visit: &visit,
        reload: status.and_then(|status| status.last_reload),
    }))
}

pub(in crate::console) async fn run(Extension(visit): Extension<Visit>) -> Outcome {
    Ok(render(&ReloadPage {
        visit: &visit,
        reload: Some(visit.api.trigger("/v1/reload").await?),
    }))
}
