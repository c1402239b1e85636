use std::collections::BTreeMap;

use askama::Template;
use axum::Extension;
use axum::response::Response;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use radgate_rules::abac::{ACTIONS, DEFAULT_PRIORITY, RESOURCE_TYPES};
use serde_json::{Map, Value, json};

use crate::console::api::{Outcome, Refusal};
use crate::console::fields::Fields;
use crate::console::readable::ReadableText;
use crate::console::visit::{Visit, for_form, redirect, render_form};
use crate::model::{NewRule, Rule};

#[derive(Template)]
#[template(path = "new_rule.html")]
struct NewRulePage<'a> {
    visit: &'a Visit,
    refusal: Option<&'a Refusal>,
    /// Each noun of the catalogue, with its actions.
    actions: BTreeMap<&'static str, Vec<Action>>,
    resource_types: &'static [&'static str],
    default_priority: i64,
}

struct Action {
    name: &'static str,
    verb: &'static str,
}

pub(in crate::console) async fn show(Extension(visit): Extension<Visit>) -> Response {
    form(&visit, None)
}

pub(in crate::console) async fn create(Extension(visit): Extension<Visit>) -> Outcome {
    let created: Outcome<Rule> = match read_rule(&visit.fields) {
        Ok(rule) => visit.api.post("/v1/policy/rules", rule).await,
        Err(refusal) => Err(refusal),
    };
    Ok(match for_form(created)? {
        (_, Some(refusal)) => form(&visit, Some(&refusal)),
        _ => redirect("/rules", &[("notice", "rule-created")]),
    })
}

fn form(visit: &Visit, refusal: Option<&Refusal>) -> Response {
    let mut actions: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for &name in ACTIONS {
        let (noun, verb) = name.split_once(':').unwrap_or((name, name));
        actions.entry(noun).or_default().push(Action { name, verb });
    }
    let page = NewRulePage {
        visit,
        refusal,
        actions,
        resource_types: RESOURCE_TYPES,
        default_priority: DEFAULT_PRIORITY,
    };
    render_form(&page, refusal)
}

fn read_rule(fields: &Fields) -> Outcome<NewRule> {
    let priority = fields.optional("priority").map(|text| text.parse());
    Ok(NewRule {
        description: fields.text("description").to_owned(),
        priority: priority
            .transpose()
            .map_err(|_| Refusal::invalid("the priority must be a whole number"))?,
        enabled: None,
        not_before: read_time(fields, "not_before")?,
        expires_at: read_time(fields, "expires_at")?,
        rule: read_body(fields)?,
    })
}

fn read_body(fields: &Fields) -> Outcome<Value> {
    // To the engine no action means every action, which nobody should get by forgetting a box.
    let actions = fields.all("actions");
    if actions.is_empty() != fields.is_set("every_action") {
        return Err(Refusal::invalid(
            "tick either some actions or “Every action”",
        ));
    }
    let mut body = Map::new();
    if !actions.is_empty() {
        body.insert("actions".into(), json!(actions));
    }
    for key in ["effect", "subject_uuid", "resource_type"] {
        if let Some(text) = fields.optional(key) {
            body.insert(key.into(), json!(text));
        }
    }
    for key in ["roles", "account_types", "service_names", "required_tags"] {
        let items = fields.text(key).split(',').map(str::trim);
        let items: Vec<_> = items.filter(|item| !item.is_empty()).collect();
        if !items.is_empty() {
            body.insert(key.into(), json!(items));
        }
    }
    if fields.is_set("owner_matches_subject") {
        body.insert("owner_matches_subject".into(), json!(true));
    }
    Ok(Value::Object(body))
}

/// A `datetime-local` field, which is taken to be in the server's zone.
fn read_time(fields: &Fields, name: &str) -> Outcome<Option<String>> {
    let Some(text) = fields.optional(name) else {
        return Ok(None);
    };
    let time = text.parse::<DateTime>();
    match time.and_then(|time| time.to_zoned_datetime(TimeZone::system())) {
        Ok(time) => Ok(Some(time.timestamp().to_string())),
        Err(_) => Err(Refusal::invalid(format!(
            "“{text}” is not a date and time such as 2030-01-31T09:00"
        ))),
    }
}
