use std::collections::BTreeMap;
use std::sync::Arc;

use radgate_source::Place;
use serde_json::{Value, json};

pub struct Answer {
    pub decision: Decision,
    pub reason: Reason,
    pub rule: Option<Arc<RuleName>>,
    pub args: Vec<String>,
    pub actions: BTreeMap<String, ActionValue>,
}

/// How answers and logs point at a rule.
pub struct RuleName {
    pub name: String,
    /// A built-in or stored rule is in no file.
    pub place: Option<Place>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Allow,
    Deny,
    Conflict,
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    PolicyAllow,
    PolicyDeny,
    PolicyShell,
    PolicyConflict,
    DefaultAllow,
    DefaultDeny,
    NoMatch,
    EvalError,
    BadQuery,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ActionValue {
    True,
    Text(String),
}

/// The `effect` of a rule, as the reason that it gives.
pub(crate) const EFFECTS: [(&str, Reason); 2] =
    [("allow", Reason::PolicyAllow), ("deny", Reason::PolicyDeny)];

impl Answer {
    /// An answer that no rule gave.
    pub fn because(reason: Reason) -> Self {
        let decision = match reason {
            Reason::PolicyAllow | Reason::PolicyShell | Reason::DefaultAllow => Decision::Allow,
            Reason::PolicyConflict => Decision::Conflict,
            Reason::NoMatch => Decision::None,
            Reason::PolicyDeny | Reason::DefaultDeny | Reason::EvalError | Reason::BadQuery => {
                Decision::Deny
            }
        };
        Self {
            decision,
            reason,
            rule: None,
            args: Vec::new(),
            actions: BTreeMap::new(),
        }
    }

    pub(crate) fn by(rule: &Arc<RuleName>, reason: Reason) -> Self {
        Self {
            rule: Some(rule.clone()),
            ..Self::because(reason)
        }
    }

    pub fn rule_name(&self) -> Option<&str> {
        self.rule.as_ref().map(|rule| rule.name.as_str())
    }

    pub fn to_json(&self) -> Value {
        let actions = self.actions.iter().map(|(name, value)| match value {
            ActionValue::True => (name.clone(), json!(true)),
            ActionValue::Text(text) => (name.clone(), json!(text)),
        });
        json!({
            "decision": self.decision.name(),
            "rule": self.rule_name(),
            "reason": self.reason.name(),
            "args": self.args,
            "actions": Value::Object(actions.collect()),
        })
    }
}

impl RuleName {
    pub(crate) fn new(name: impl Into<String>, place: Option<Place>) -> Arc<Self> {
        let name = name.into();
        Arc::new(Self { name, place })
    }
}

impl Decision {
    pub fn name(self) -> &'static str {
        match self {
            Self::Allow => "allow",
            Self::Deny => "deny",
            Self::Conflict => "conflict",
            Self::None => "none",
        }
    }
}

impl Reason {
    pub fn name(self) -> &'static str {
        match self {
            Self::PolicyAllow => "policy-allow",
            Self::PolicyDeny => "policy-deny",
            Self::PolicyShell => "policy-shell",
            Self::PolicyConflict => "policy-conflict",
            Self::DefaultAllow => "default-allow",
            Self::DefaultDeny => "default-deny",
            Self::NoMatch => "no-match",
            Self::EvalError => "eval-error",
            Self::BadQuery => "bad-query",
        }
    }
}

impl ActionValue {
    pub fn as_text(&self) -> &str {
        match self {
            Self::True => "true",
            Self::Text(text) => text,
        }
    }
}
