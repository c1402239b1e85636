use askama::Template;
use axum::Extension;
use serde_json::Value;

use crate::console::api_client::PageResult;
use crate::console::context::{Listing, PageContext, render};
use crate::console::format::ReadableText;
use crate::model::AuditEvent;

#[derive(Template)]
#[template(path = "audit.html")]
struct AuditPage<'a> {
    context: &'a PageContext,
    listing: Listing<AuditEvent>,
}

pub(in crate::console) async fn list(Extension(context): Extension<PageContext>) -> PageResult {
    Ok(render(&AuditPage {
        context: &context,
        listing: context.list(&["q"]).await?,
    }))
}

impl AuditPage<'_> {
    fn details(&self, event: &AuditEvent) -> Vec<(String, String)> {
        let mut details = Vec::new();
        flatten("", &event.details, &mut details);
        details
    }
}

/// Lists the values that say something, each under its innermost key.
fn flatten(key: &str, value: &Value, details: &mut Vec<(String, String)>) {
    let plain = |value: &Value| {
        value
            .as_str()
            .map_or_else(|| value.to_string(), String::from)
    };
    let text = match value {
        Value::Null => return,
        Value::Object(members) => {
            for (key, value) in members {
                flatten(key, value, details);
            }
            return;
        }
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(", "),
        other => plain(other),
    };
    if !text.is_empty() {
        details.push((key.replace('_', " "), text));
    }
}
