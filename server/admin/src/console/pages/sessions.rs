use askama::Template;
use axum::Extension;
use axum::extract::Path;

use crate::console::api::{Outcome, Refusal, segment};
use crate::console::readable::{ReadableNumber, ReadableText};
use crate::console::visit::{Listing, Visit, for_form, render, render_form};
use crate::model::{NasAnswer, Session, SessionChange};

#[derive(Template)]
#[template(path = "sessions.html")]
struct SessionsPage<'a> {
    visit: &'a Visit,
    listing: Listing<Session>,
}

#[derive(Template)]
#[template(path = "nas_answer.html")]
struct AnswerPage<'a> {
    visit: &'a Visit,
    id: &'a str,
    is_change: bool,
    answer: Option<NasAnswer>,
    refusal: Option<&'a Refusal>,
}

pub(in crate::console) async fn list(Extension(visit): Extension<Visit>) -> Outcome {
    Ok(render(&SessionsPage {
        visit: &visit,
        listing: visit.list(&["q"]).await?,
    }))
}

pub(in crate::console) async fn disconnect(
    Extension(visit): Extension<Visit>,
    Path(id): Path<String>,
) -> Outcome {
    let route = format!("/v1/sessions/{}/disconnect", segment(&id));
    Ok(render(&AnswerPage {
        visit: &visit,
        id: &id,
        is_change: false,
        answer: Some(visit.api.trigger(&route).await?),
        refusal: None,
    }))
}

pub(in crate::console) async fn change(
    Extension(visit): Extension<Visit>,
    Path(id): Path<String>,
) -> Outcome {
    let route = format!("/v1/sessions/{}/coa", segment(&id));
    let change = SessionChange {
        attributes: visit.fields.lines("attributes"),
    };
    let (answer, refusal) = for_form(visit.api.post(&route, change).await)?;
    let page = AnswerPage {
        visit: &visit,
        id: &id,
        is_change: true,
        answer,
        refusal: refusal.as_ref(),
    };
    Ok(render_form(&page, page.refusal))
}
