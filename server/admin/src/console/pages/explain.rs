use askama::Template;
use axum::Extension;
use axum::response::Response;

use crate::console::api::{Outcome, Refusal};
use crate::console::readable::ReadableText;
use crate::console::visit::{Visit, for_form, render, render_form};
use crate::model::{Explanation, Question};

#[derive(Template)]
#[template(path = "explain.html")]
struct ExplainPage<'a> {
    visit: &'a Visit,
    explanation: Option<Explanation>,
    refusal: Option<&'a Refusal>,
}

pub(in crate::console) async fn show(Extension(visit): Extension<Visit>) -> Response {
    render(&ExplainPage {
        visit: &visit,
        explanation: None,
        refusal: None,
    })
}

pub(in crate::console) async fn ask(Extension(visit): Extension<Visit>) -> Outcome {
    let question = Question {
        request: visit.fields.lines("request"),
        client: visit.fields.optional("client"),
        site: visit.fields.optional("site"),
        time: visit.fields.optional("time"),
    };
    let (explanation, refusal) = for_form(visit.api.post("/v1/explain", question).await)?;
    let page = ExplainPage {
        visit: &visit,
        explanation,
        refusal: refusal.as_ref(),
    };
    Ok(render_form(&page, page.refusal))
}
