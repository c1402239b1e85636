use std::collections::BTreeMap;
use std::sync::Arc;

use super::condition::Condition;
use super::hours::Hours;
use super::lists::{Names, Networks, entries};
use crate::answer::RuleName;
use crate::json::Node;
use crate::pattern::{Holds, all, any};
use crate::{ActionValue, Query};

#[rustfmt::skip]
pub(crate) const SCOPES: [&str; 12] = [
    "admin", "audit", "authentication", "authorization", "conditional_access", "container",
    "enrollment", "hardening", "register", "token", "user", "webui",
];
#[rustfmt::skip]
const KEYS: [&str; 18] = [
    "name", "description", "active", "priority", "scope", "action", "user", "realm", "resolver",
    "client", "adminuser", "adminrealm", "pinode", "user_agents", "check_all_resolvers",
    "user_case_insensitive", "time", "conditions",
];

pub(super) struct Policy {
    pub(super) name: Arc<RuleName>,
    pub(super) is_active: bool,
    pub(super) priority: i64,
    pub(super) scope: &'static str,
    pub(super) actions: BTreeMap<String, ActionValue>,
    action_names: Names,
    users: Names,
    realms: Names,
    resolvers: Names,
    checks_all_resolvers: bool,
    admin_users: Names,
    admin_realms: Names,
    nodes: Vec<String>,
    /// In lower case.
    user_agents: Vec<String>,
    clients: Networks,
    hours: Hours,
    conditions: Vec<Condition>,
}

impl Policy {
    pub(super) fn load(node: Node) -> Option<Self> {
        let policy = node.named("a policy").object()?;
        policy.refuse_other_keys(&KEYS);
        policy.string("description");
        let name = policy.require("name").and_then(Node::filled_string);
        let scope = policy
            .require("scope")
            .and_then(|scope| scope.one_of(&SCOPES));
        let priority = policy
            .get("priority")
            .and_then(|node| node.integer(1..=i64::MAX));
        let actions = policy.get("action").map(load_actions).unwrap_or_default();
        let list = |key| policy.get(key).map(entries).unwrap_or_default();
        let ignores_case = policy.boolean("user_case_insensitive", false);
        let conditions = policy
            .get("conditions")
            .and_then(Node::list)
            .unwrap_or_default();
        Some(Self {
            is_active: policy.boolean("active", true),
            priority: priority.unwrap_or(1),
            action_names: Names::new(actions.keys(), false),
            actions,
            users: Names::new(&list("user"), ignores_case),
            realms: Names::new(&list("realm"), false),
            resolvers: Names::new(&list("resolver"), false),
            checks_all_resolvers: policy.boolean("check_all_resolvers", false),
            admin_users: Names::new(&list("adminuser"), ignores_case),
            admin_realms: Names::new(&list("adminrealm"), false),
            nodes: list("pinode"),
            user_agents: list("user_agents")
                .iter()
                .map(|agent| agent.to_lowercase())
                .collect(),
            clients: policy.get("client").map(Networks::load).unwrap_or_default(),
            hours: policy.get("time").map(Hours::load).unwrap_or_default(),
            conditions: conditions.into_iter().filter_map(Condition::load).collect(),
            name: RuleName::new(name?, Some(node.location().place())),
            scope: scope?,
        })
    }

    pub(super) fn applies(&self, query: &Query) -> Holds {
        let attributes = &query.attributes;
        let has_agent = || {
            self.user_agents
                .contains(&attributes.user_agent.to_lowercase())
        };
        Ok(self.scope == query.scope
            && (query.action.is_empty() || self.action_names.accept(&query.action)?)
            && self.realms.accept(&query.realm)?
            && self.users.accept(&query.user)?
            && self.accepts_resolver(query)?
            && (self.scope != "admin" || self.accepts_admin(query)?)
            && (self.nodes.is_empty() || self.nodes.contains(&attributes.node))
            && (self.user_agents.is_empty() || has_agent())
            && self.clients.accept(query.client)
            && self.hours.include(query.time.clock)
            && all(&self.conditions, |condition| condition.holds(query))?)
    }

    fn accepts_resolver(&self, query: &Query) -> Holds {
        match &query.resolvers[..] {
            [] => self.resolvers.accept(""),
            all if self.checks_all_resolvers => any(all, |one| self.resolvers.accept(one)),
            [first, ..] => self.resolvers.accept(first),
        }
    }

    fn accepts_admin(&self, query: &Query) -> Holds {
        let admin = match query.attributes.admin_user.as_str() {
            "" => &query.user,
            given => given,
        };
        Ok(self.admin_realms.accept(&query.attributes.admin_realm)?
            && self.admin_users.accept(admin)?)
    }
}

fn load_actions(node: Node) -> BTreeMap<String, ActionValue> {
    if node.is_string() {
        return parse_actions(&node.string().unwrap_or_default());
    }
    let Some(object) = node.object() else {
        return BTreeMap::new();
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
fn parse_actions(text: &str) -> BTreeMap<String, ActionValue> {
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
