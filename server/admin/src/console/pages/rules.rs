use askama::Template;
use axum::Extension;
use axum::extract::Path;
use axum::http::Method;
use serde_json::{Value, json};

use crate::console::api::{Outcome, segment};
use crate::console::readable::{ReadableText, days_until};
use crate::console::visit::{Visit, redirect, render};
use crate::model::Rule;

/// The conditions of a rule's body, in the order in which they read best.
const CONDITIONS: [(&str, &str); 8] = [
    ("roles", "roles"),
    ("account_types", "account type"),
    ("subject_uuid", "account"),
    ("actions", "actions"),
    ("resource_type", "on"),
    ("service_names", "named"),
    ("required_tags", "tagged"),
    ("owner_matches_subject", "only their own"),
];

#[derive(Template)]
#[template(path = "rules.html")]
struct RulesPage<'a> {
    visit: &'a Visit,
    stored: Vec<Rule>,
    built_in: Vec<Rule>,
}

pub(in crate::console) async fn list(Extension(visit): Extension<Visit>) -> Outcome {
    let mut rules: Vec<Rule> = visit.api.get("/v1/policy/rules").await?;
    rules.sort_by_key(|rule| rule.priority);
    let (built_in, stored) = rules.into_iter().partition(|rule| rule.id < 0);
    Ok(render(&RulesPage {
        visit: &visit,
        stored,
        built_in,
    }))
}

/// The form says which way, so that sending it twice does not undo it.
pub(in crate::console) async fn toggle(
    Extension(visit): Extension<Visit>,
    Path(id): Path<String>,
) -> Outcome {
    let enabled = visit.fields.has("enabled", "true");
    let change = Some(json!({ "enabled": enabled }));
    visit.api.send(Method::PATCH, &route(&id), change).await?;
    let notice = if enabled {
        "rule-enabled"
    } else {
        "rule-disabled"
    };
    Ok(redirect("/rules", &[("notice", notice)]))
}

pub(in crate::console) async fn delete(
    Extension(visit): Extension<Visit>,
    Path(id): Path<String>,
) -> Outcome {
    visit.api.delete(&route(&id)).await?;
    Ok(redirect("/rules", &[("notice", "rule-deleted")]))
}

fn route(id: &str) -> String {
    format!("/v1/policy/rules/{}", segment(id))
}

impl RulesPage<'_> {
    fn effect<'r>(&self, rule: &'r Rule) -> &'r str {
        rule.rule["effect"].as_str().unwrap_or_default()
    }

    fn conditions<'r>(&self, rule: &'r Rule) -> Vec<(&'static str, Vec<&'r str>)> {
        let condition = |(key, label): (&str, &'static str)| match &rule.rule[key] {
            Value::Bool(true) => Some((label, Vec::new())),
            Value::String(text) if !text.is_empty() => Some((label, vec![text.as_str()])),
            Value::Array(items) if !items.is_empty() => {
                Some((label, items.iter().filter_map(Value::as_str).collect()))
            }
            _ if key == "actions" => Some(("every action", Vec::new())),
            _ => None,
        };
        CONDITIONS.into_iter().filter_map(condition).collect()
    }

    /// Why a rule has no effect now, even if it is on.
    fn dormancy(&self, rule: &Rule) -> Option<&'static str> {
        let days = |time: &Option<String>| time.as_deref().and_then(days_until);
        if days(&rule.expires_at).is_some_and(|days| days <= 0.0) {
            Some("expired")
        } else if days(&rule.not_before).is_some_and(|days| days > 0.0) {
            Some("not yet")
        } else {
            None
        }
    }
}
