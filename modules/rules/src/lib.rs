//! The `rules` module: it turns a request into a query, and the answer into a code. The rules
//! themselves are in `radgate_rules`.

mod actions;
mod query;

use std::sync::Arc;

use radgate_pipeline::expansion::Piece;
use radgate_pipeline::{
    AnswerQueries, BoxFuture, Build, Capabilities, Cause, Check, Code, Context, Listed, Module,
    ModuleType, Outcome, QueryError, Request, Section, Usage,
};
use radgate_radius::text::HIDDEN;
use radgate_radius::{Pair, known, loggable_command};
use radgate_rules::lint::NEVER_MATCHES;
use radgate_rules::scoped::{SCOPES, Scoped};
use radgate_rules::{
    Answer, DEFAULT_SHELL, Decision, Denial, Denials, Dialect, Query, Reason, Rules, StoredRules,
    Subscription,
};
use radgate_source::Table;

use self::query::QueryBuilder;

pub const TYPE: ModuleType = ModuleType::new("rules", build)
    .answering_queries()
    .safe_in_dry_run();

struct RulesModule {
    name: String,
    query_builder: QueryBuilder,
    origin: Origin,
    denials: Arc<Denials>,
}

enum Origin {
    File(Rules),
    Stored(Subscription),
}

/// Why a `scoped` action has no value.
#[derive(Debug, thiserror::Error)]
enum ActionError {
    #[error("only the `scoped` dialect has actions to read")]
    NotScoped,
    /// The policies conflict, or one of them cannot be evaluated.
    #[error("{0}")]
    Undecided(Cause),
}

fn build(name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let dialect = table
        .require("dialect")
        .and_then(|given| given.choice(&Dialect::NAMES));
    let stored = table.get("stored");
    let stored = stored.filter(|given| given.boolean() == Some(true));
    let path = match stored {
        Some(_) => table.get("path"),
        None => table.require("path"),
    };
    let scope = table.get("scope");
    if let Some(scope) = scope.filter(|_| dialect.is_some_and(|given| given != Dialect::Scoped)) {
        scope.error("only the `scoped` dialect has a scope");
    }
    let scope = scope.and_then(|given| given.choice(&SCOPES.map(|scope| (scope, scope))));
    let dialect = dialect?;
    let origin = match stored {
        Some(stored) => {
            if dialect != Dialect::Abac {
                stored.error("only rules of the `abac` dialect can be stored");
            } else if path.is_some() {
                stored.error("rules are either stored or read from `path`, not both");
            }
            Origin::Stored(StoredRules::subscribe(build.services.get()))
        }
        None => {
            let path = path?;
            let rules = Rules::load(dialect, &path.path()?, &path.location(), build.loader)?;
            if let Some(policies) = rules.as_scoped() {
                let usual = vec!["authentication", "authorization"];
                let scopes = scope.map_or(usual, |scope| vec![scope]);
                actions::check(policies, &scopes, &path.location(), build);
            }
            Origin::File(rules)
        }
    };
    Some(Box::new(RulesModule {
        name: name.to_owned(),
        query_builder: QueryBuilder { dialect, scope },
        origin,
        denials: build.services.get(),
    }))
}

impl Module for RulesModule {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let current;
        let rules = match &self.origin {
            Origin::File(rules) => rules,
            Origin::Stored(stored) => {
                current = stored.current();
                let Some(rules) = current.as_deref() else {
                    request.set_cause("the stored rules are not loaded yet");
                    return Code::Fail.into();
                };
                rules
            }
        };
        let mut query = self.query_builder.build(context, request);
        let answer = actions::apply_deny_access(rules.decide(&query), rules, &mut query);
        if request.dry_run.is_none() {
            log_decision(&self.name, request, &query, &answer);
            if self.query_builder.dialect == Dialect::Abac && answer.decision == Decision::Deny {
                self.denials.push_with(|| Denial {
                    user: loggable_user(request, &query).to_owned(),
                    module: Some(self.name.clone()),
                    ..Denial::new(rules, &query, &answer)
                });
            }
        }
        request.cause = Some(cause_of(&answer));
        match answer.decision {
            Decision::Allow => {}
            Decision::None => return Code::Noop.into(),
            Decision::Deny | Decision::Conflict => return Code::Reject.into(),
        }
        if actions::apply(&answer, context, request) {
            return Outcome::wait(actions::check_other_spellings(context, request));
        }
        if context.section == Section::TacacsAuthorize && covers(rules, &query, &answer) {
            grant(&query, &answer, request);
        }
        Code::Ok.into()
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            check: Some(self),
            queries: Some(self),
            ..Capabilities::default()
        }
    }
}

impl Check for RulesModule {
    fn objection_to(&self, section: Section) -> Option<String> {
        (section == Section::Authenticate).then(|| "rules check no password".into())
    }

    fn lint(&self, usage: &Usage, build: &Build) {
        self.lint_unreachable_denies(usage, build);
        let instances = build.instances;
        let listing = |name: &str| {
            let mut listings = usage.listings_of(instances.find(name)?).iter();
            listings.find(|listed| listed.section == Section::TacacsAuthorize)
        };
        let could_allow = |name: &str| {
            let kind = instances.find(name).and_then(|id| instances.type_name(id));
            name != self.name && matches!(kind, Some("rules" | "policy")) && listing(name).is_some()
        };
        if self.query_builder.dialect == Dialect::Abac
            && let Some(listed) = listing(&self.name)
            && !instances.names().any(could_allow)
        {
            build.loader.lint(
                "no-command-rules",
                &listed.location,
                format!(
                    "`{}` can allow a shell, but nothing here allows a command",
                    self.name
                ),
                "`abac` does not look at commands; list a `commands` instance after it",
            );
        }
    }
}

impl AnswerQueries for RulesModule {
    /// The value of a `scoped` action.
    fn answer(
        &self,
        query: Vec<Piece>,
        context: Context,
        request: &Request,
    ) -> BoxFuture<'_, Result<Vec<u8>, QueryError>> {
        let action: Vec<u8> = query.into_iter().flat_map(|piece| piece.text).collect();
        let value = self.value_of(String::from_utf8_lossy(&action).trim(), context, request);
        let value = value.map_err(|error| QueryError::Refused(error.to_string()));
        Box::pin(std::future::ready(value))
    }
}

impl RulesModule {
    fn lint_unreachable_denies(&self, usage: &Usage, build: &Build) {
        let Origin::File(rules) = &self.origin else {
            return;
        };
        let (Some(policies), Some(id)) = (rules.as_scoped(), build.instances.find(&self.name))
        else {
            return;
        };
        let listings = usage.listings_of(id);
        let Some(first) = listings.first() else {
            return;
        };
        let scope_of = |listed: &Listed| self.query_builder.scope_in(listed.section);
        let scopes: Vec<_> = listings.iter().map(scope_of).collect();
        let modules: Vec<_> = build.instances.names().collect();
        for message in policies.unreachable_denies(&scopes, &modules) {
            let help = "it refuses nobody here; see `scope` and `resolver` in the manual";
            build
                .loader
                .lint(NEVER_MATCHES, &first.location, message, help);
        }
    }

    fn value_of(
        &self,
        action: &str,
        context: Context,
        request: &Request,
    ) -> Result<Vec<u8>, ActionError> {
        let (Dialect::Scoped, Origin::File(rules)) = (self.query_builder.dialect, &self.origin)
        else {
            return Err(ActionError::NotScoped);
        };
        let query = Query {
            action: action.to_owned(),
            ..self.query_builder.build(context, request)
        };
        let answer = rules.decide(&query);
        match (answer.actions.get(action), answer.reason) {
            (Some(value), _) => Ok(value.as_text().into()),
            (None, Reason::PolicyConflict | Reason::EvalError) => {
                Err(ActionError::Undecided(cause_of(&answer)))
            }
            (None, _) => Ok(Vec::new()),
        }
    }
}

fn cause_of(answer: &Answer) -> Cause {
    let reason = answer.reason.name();
    match &answer.rule {
        Some(rule) => Cause::new(
            format!("{reason} by rule \"{}\"", rule.name),
            rule.place.clone(),
        ),
        None => Cause::new(reason, None),
    }
}

/// Whether an allow is about what the device asks. Rules that do not look at the command can only
/// let the user onto the device.
fn covers(rules: &Rules, query: &Query, answer: &Answer) -> bool {
    let is_shell_start = query.command.is_empty();
    match rules.dialect() {
        Dialect::Commands | Dialect::AclPolicy => true,
        Dialect::Abac => is_shell_start,
        Dialect::Scoped => {
            let tests_command = |policies: &Scoped| policies.authorizes_the_command(query);
            answer.actions.contains_key("authorized")
                && (is_shell_start || rules.as_scoped().is_some_and(tests_command))
        }
    }
}

fn grant(query: &Query, answer: &Answer, request: &mut Request) {
    let mut data = format!("reason={}", answer.reason.name());
    if let Some(rule) = answer.rule_name() {
        data += &format!(";rule={rule}");
    }
    if !query.roles.is_empty() {
        data += &format!(";groups={}", query.roles.join(","));
    }
    let lists = &mut request.lists;
    lists
        .control
        .set(Pair::integer(known::TACACS_AUTHORIZED, 1));
    lists.reply.set(Pair::new(known::TACACS_DATA, data));
    let arguments = answer
        .args
        .iter()
        .map(|arg| Pair::new(known::TACACS_ARGUMENT, arg));
    // RFC 8907 section 6.1: a device fails on a mandatory argument that it cannot use.
    let is_shell = lists
        .request
        .value(known::TACACS_SERVICE)
        .is_none_or(|name| name == b"shell");
    if is_shell || answer.args != DEFAULT_SHELL {
        lists.reply.extend(arguments);
    }
}

fn log_decision(instance: &str, request: &Request, query: &Query, answer: &Answer) {
    tracing::info!(
        rules = instance,
        decision = answer.decision.name(),
        rule = answer.rule_name().unwrap_or_default(),
        reason = answer.reason.name(),
        user = loggable_user(request, query),
        client = request.client_name.as_str(),
        action = query.action.as_str(),
        command = loggable_command(&query.command).as_str(),
        "Decided"
    );
}

/// A name that a policy made from a secret is hidden.
fn loggable_user<'a>(request: &Request, query: &'a Query) -> &'a str {
    let list = &request.lists.request;
    let name = list
        .find(known::STRIPPED_USER_NAME)
        .or_else(|| list.find(known::USER_NAME));
    match name {
        Some(name) if name.tainted => HIDDEN,
        _ => &query.user,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_made_from_a_secret_is_hidden() {
        let query = Query {
            user: "bob".into(),
            ..Query::default()
        };
        for (tainted, shown) in [(false, "bob"), (true, HIDDEN)] {
            let mut name = Pair::new(known::USER_NAME, "bob");
            name.tainted = tainted;
            let mut request = Request::default();
            request.lists.request.push(name);
            assert_eq!(loggable_user(&request, &query), shown);
        }
    }
}
