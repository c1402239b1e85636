//! A policy's `action`, as an object or as one string.

use std::collections::BTreeMap;

use radgate_source::Severity;

use crate::ActionValue;
use crate::json::Node;
use crate::slip::near_miss;

/// The actions that decide a login. Any other name is the admin's own.
const BUILT_IN: [&str; 4] = ["authorized", "otppin", "passthru", "passOnNoToken"];

pub(super) type Actions = BTreeMap<String, ActionValue>;

pub(super) fn load(node: Node) -> Actions {
    let written = if node.is_string() {
        parse_actions(&node.string().unwrap_or_default())
    } else {
        load_object(node)
    };
    let mut actions = Actions::new();
    for (name, value) in written {
        review(&name, &value, node);
        if *actions.entry(name.clone()).or_insert(value.clone()) != value {
            node.error(format!("`{name}` is given twice, with different values"));
        }
    }
    actions
}

fn review(name: &str, value: &ActionValue, node: Node) {
    let text = value.as_text();
    // A name such as `otppin.*` is a pattern, and `!otppin` an exclusion.
    let is_word = !name.starts_with(['!', '-']) && !name.contains(['*', '.', '?', '+']);
    if let Some(meant) = near_miss(name, &BUILT_IN).filter(|_| is_word) {
        node.error(format!(
            "the action `{name}` does nothing; did you mean `{meant}`?"
        ));
    } else if name == "deny_access" {
        node.error("the action `deny_access` does nothing; write `authorized=deny_access`");
    } else if name == "authorized" && near_miss(text, &["deny_access"]).is_some() {
        node.report_lookalike(text, Severity::Error);
        node.error(format!(
            "`{text}` refuses nobody; did you mean `deny_access`?"
        ));
    } else {
        node.report_lookalike(text, Severity::Warning);
    }
}

fn load_object(node: Node) -> Vec<(String, ActionValue)> {
    let Some(object) = node.object() else {
        return Vec::new();
    };
    let load = |(name, value): (&str, Node)| {
        let value = match value.as_written() {
            "true" => ActionValue::True,
            _ if value.is_string() => unquoted(&value.string()?),
            written => {
                let number =
                    value.expect(written.parse::<i128>().ok(), "true, a string or an integer");
                ActionValue::Text(number?.to_string())
            }
        };
        Some((name.to_owned(), value))
    };
    object.members().filter_map(load).collect()
}

/// `resync, otppin=none`, in which `\,` is a comma.
fn parse_actions(text: &str) -> Vec<(String, ActionValue)> {
    let mut items: Vec<String> = Vec::new();
    for piece in text.split(',') {
        match items.last_mut().filter(|last| last.ends_with('\\')) {
            Some(last) => last.replace_range(last.len() - 1.., &format!(",{piece}")),
            None => items.push(piece.to_owned()),
        }
    }
    let items = items
        .iter()
        .map(|item| item.trim())
        .filter(|item| !item.is_empty());
    let action = |item: &str| match item.split_once('=') {
        Some((name, value)) => (name.to_owned(), unquoted(value)),
        None => (item.to_owned(), ActionValue::True),
    };
    items.map(action).collect()
}

fn unquoted(value: &str) -> ActionValue {
    let inside = value
        .strip_prefix('\'')
        .and_then(|rest| rest.strip_suffix('\''));
    ActionValue::Text(inside.unwrap_or(value).to_owned())
}
