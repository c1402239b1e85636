use std::sync::Arc;

use radgate_radius::Dictionary;
use radgate_source::Severity;

use super::actions::{self, Actions};
use super::condition::{Condition, REQUEST_DATA, USER_INFO};
use super::hours::Hours;
use super::lists::{Names, Networks, Purpose, TypedNames, entries};
use crate::Query;
use crate::answer::RuleName;
use crate::json::Node;
use crate::pattern::{Holds, all, any};
use crate::slip::IGNORED;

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
    pub(super) actions: Actions,
    purpose: Purpose,
    action_names: Names,
    users: TypedNames,
    realms: TypedNames,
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
        let is_active = policy.boolean("active", true);
        let actions = policy.get("action").map(actions::load).unwrap_or_default();
        let purpose = match actions.get("authorized") {
            _ if !is_active => Purpose::Inactive,
            Some(value) if value.as_text() == "deny_access" => Purpose::Refuses,
            _ => Purpose::Grants,
        };
        let ignores_case = policy.boolean("user_case_insensitive", false);
        let names = |key, ignores_case| {
            let load = |node| Names::new(&entries(node), ignores_case, node, purpose);
            policy.get(key).map(load).unwrap_or_default()
        };
        let typed_names = |key, ignores_case| {
            let load = |node| TypedNames::load(node, ignores_case, purpose);
            policy.get(key).map(load).unwrap_or_default()
        };
        let list = |key| {
            let load = |node: Node| {
                let entries = entries(node);
                node.report_lookalike(&entries.join(","), purpose.if_narrowed());
                entries
            };
            policy.get(key).map(load).unwrap_or_default()
        };
        for key in ["adminuser", "adminrealm"] {
            let given = policy.get(key).filter(|node| !entries(*node).is_empty());
            if let Some(node) = given.filter(|_| scope != Some("admin")) {
                let message = format!("`{key}` restricts nothing outside the scope `admin`");
                node.slip(Severity::Warning, IGNORED, message);
            }
        }
        let action_names = |node| Names::new(actions.keys(), false, node, purpose);
        let conditions = policy
            .get("conditions")
            .and_then(Node::list)
            .unwrap_or_default();
        Some(Self {
            is_active,
            purpose,
            priority: priority.unwrap_or(1),
            action_names: policy.get("action").map(action_names).unwrap_or_default(),
            actions,
            users: typed_names("user", ignores_case),
            realms: typed_names("realm", false),
            resolvers: names("resolver", false),
            checks_all_resolvers: policy.boolean("check_all_resolvers", false),
            admin_users: names("adminuser", ignores_case),
            admin_realms: names("adminrealm", false),
            nodes: list("pinode"),
            user_agents: list("user_agents")
                .iter()
                .map(|agent| agent.to_lowercase())
                .collect(),
            clients: policy
                .get("client")
                .map(|node| Networks::load(node, purpose))
                .unwrap_or_default(),
            hours: policy
                .get("time")
                .map(|node| Hours::load(node, purpose))
                .unwrap_or_default(),
            conditions: conditions
                .into_iter()
                .filter_map(|node| Condition::load(node, purpose))
                .collect(),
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
            && self.realms.accept(&query.realm, query.has_typed_names)?
            && self.users.accept(&query.user, query.has_typed_names)?
            && self.accepts_resolver(query)?
            && (self.scope != "admin" || self.accepts_admin(query)?)
            && (self.nodes.is_empty() || self.nodes.contains(&attributes.node))
            && (self.user_agents.is_empty() || has_agent())
            && self.clients.accept(query.client)
            && self.hours.include(query.time.clock)
            && all(&self.conditions, |condition| condition.holds(query))?)
    }

    /// Replacing is how the format updates a policy, but a refusal should not vanish that way.
    pub(super) fn if_replaced_by(&self, later: &Self) -> Severity {
        match later.purpose {
            Purpose::Inactive => Severity::Warning,
            Purpose::Grants | Purpose::Refuses => self.purpose.if_narrowed(),
        }
    }

    pub(super) fn tests_the_command(&self) -> bool {
        self.conditions.iter().any(|condition| {
            condition.section == REQUEST_DATA
                && condition.key.eq_ignore_ascii_case("TACACS-Command")
        })
    }

    pub(super) fn refuses(&self) -> bool {
        self.purpose == Purpose::Refuses
    }

    pub(super) fn takes_resolver(&self, name: &str) -> bool {
        self.resolvers.accept(name).unwrap_or(true)
    }

    /// What it asks for that a RADIUS or TACACS+ request never has, and how grave each is.
    pub(super) fn beyond_requests(&self, dictionary: &Dictionary) -> Vec<(Severity, String)> {
        let mut found = Vec::new();
        if !self.nodes.is_empty() || !self.user_agents.is_empty() {
            let what = "`pinode` or `user_agents`".to_owned();
            found.push((self.purpose.if_narrowed(), what));
        }
        for condition in &self.conditions {
            let (section, key) = (condition.section, &condition.key);
            let attribute = dictionary.by_name(key);
            let is_visible = attribute.is_some_and(|attribute| !attribute.secret);
            if !(is_visible && [REQUEST_DATA, USER_INFO].contains(&section)) {
                let severity = condition.if_always_missing(self.purpose);
                found.push((severity, format!("`{key}` in `{section}`")));
            }
        }
        found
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
