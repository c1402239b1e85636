//! `commands`: the matching rule of the highest priority decides.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use crate::answer::{EFFECTS, RuleName};
use crate::json::Node;
use crate::pattern::LinearPattern;
use crate::{Answer, Decision, Query, Reason};

pub(crate) const DEFAULT_SHELL: [&str; 3] = ["service=shell", "protocol=shell", "priv-lvl=1"];

pub(crate) struct Commands {
    /// The strongest first.
    rules: Vec<Rule>,
    default_allow: bool,
    /// By the user's name in lower case.
    shell_start: BTreeMap<String, Vec<String>>,
}

struct Rule {
    name: Arc<RuleName>,
    priority: i64,
    pattern: LinearPattern,
    effect: Reason,
    /// These two are in lower case.
    users: Vec<String>,
    groups: Vec<String>,
    args: Vec<String>,
}

impl Commands {
    pub(crate) fn load(root: Node) -> Option<Self> {
        let root = root.object()?;
        let default_allow = root.boolean("default_allow", false);
        let mut shell_start = BTreeMap::new();
        if let Some(users) = root.get("shell_start").and_then(Node::object) {
            for (user, args) in users.members().filter(|(_, args)| !args.is_null()) {
                shell_start.insert(user.to_lowercase(), args.strings());
            }
        }
        let written = root.require("rules")?.list()?;
        let mut rules: Vec<_> = written.into_iter().filter_map(Rule::load).collect();
        // On a tie, the later rule wins.
        rules.reverse();
        rules.sort_by_key(|rule| Reverse(rule.priority));
        Some(Self {
            rules,
            default_allow,
            shell_start,
        })
    }

    pub(crate) fn decide(&self, query: &Query) -> Answer {
        let words: Vec<_> = query.command.split_whitespace().collect();
        let command = words.join(" ").to_lowercase();
        let (user, groups) = (query.user.to_lowercase(), lowercase(&query.groups));
        let matching = self.rules.iter().find(|rule| {
            (rule.users.is_empty() || rule.users.contains(&user))
                && (rule.groups.is_empty() || groups.iter().any(|own| rule.groups.contains(own)))
                && rule.pattern.matches(&command)
        });
        let own_shell = self.shell_start.get(&user).filter(|_| command.is_empty());
        let mut answer = match matching {
            Some(rule) => Answer::by(&rule.name, rule.effect),
            None if own_shell.is_some() => Answer::because(Reason::PolicyShell),
            None if self.default_allow => Answer::because(Reason::DefaultAllow),
            None => Answer::because(Reason::DefaultDeny),
        };
        if answer.decision == Decision::Allow {
            answer.args = match (matching, own_shell) {
                (Some(rule), _) if !rule.args.is_empty() => rule.args.clone(),
                (_, Some(args)) => args.clone(),
                _ if command.is_empty() => DEFAULT_SHELL.map(String::from).into(),
                _ => Vec::new(),
            };
        }
        answer
    }
}

impl Rule {
    fn load(node: Node) -> Option<Self> {
        let rule = node.named("a rule").object()?;
        let id = rule.require("id").and_then(Node::string);
        let priorities = i32::MIN.into()..=i32::MAX.into();
        let priority = rule
            .require("priority")
            .and_then(|node| node.integer(priorities));
        let effect = rule
            .require("effect")
            .and_then(|node| node.choice(&EFFECTS));
        let pattern = rule.require("pattern").and_then(|node| {
            let text = node.string()?;
            let report = |cause| node.error(format!("`{text}` is not a valid pattern: {cause}"));
            LinearPattern::new(&text).map_err(report).ok()
        });
        Some(Self {
            users: lowercase(&rule.strings("users")),
            groups: lowercase(&rule.strings("groups")),
            args: rule.strings("args"),
            name: RuleName::new(id?, Some(node.location().place())),
            priority: priority?,
            pattern: pattern?,
            effect: effect?,
        })
    }
}

fn lowercase(names: &[String]) -> Vec<String> {
    names.iter().map(|name| name.to_lowercase()).collect()
}
