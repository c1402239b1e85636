//! The `rules` module: it turns a request into a query, and the answer into a code.

mod actions;
mod audit;
mod passthru;
mod question;

use std::sync::Arc;

use radgate_pipeline::expansion::Piece;
use radgate_pipeline::{
    AnswerQueries, BoxFuture, Build, Capabilities, Cause, Check, Code, Context, Listed, Module,
    ModuleType, Outcome, QueryError, Request, Section, Usage,
};
use radgate_radius::{Pair, known};
use radgate_source::Table;

use self::question::Question;
use crate::commands::DEFAULT_SHELL;
use crate::scoped::SCOPES;
use crate::slip::NEVER_MATCHES;
use crate::stored::Subscription;
use crate::{Answer, Compiled, Decision, Denial, Denials, Dialect, Query, Rules, StoredRules};

pub const RULES: ModuleType = ModuleType::new("rules", build)
    .answering_queries()
    .safe_in_dry_run();

struct RulesModule {
    name: String,
    question: Question,
    origin: Origin,
    denials: Arc<Denials>,
}

enum Origin {
    File(Rules),
    Stored(Subscription),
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
            if let Compiled::Scoped(policies) = &rules.0 {
                let usual = vec!["authentication", "authorization"];
                let scopes = scope.map_or(usual, |scope| vec![scope]);
                actions::check(policies, &scopes, &path.location(), build);
            }
            Origin::File(rules)
        }
    };
    Some(Box::new(RulesModule {
        name: name.to_owned(),
        question: Question { dialect, scope },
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
        let mut query = self.question.about(context, request);
        let answer = actions::honour_refusal(rules.decide(&query), rules, &mut query);
        if request.dry_run.is_none() {
            audit::record(&self.name, request, &query, &answer);
            if self.question.dialect == Dialect::Abac && answer.decision == Decision::Deny {
                self.denials.offer(|| Denial {
                    user: audit::loggable_user(request, &query).to_owned(),
                    module: Some(self.name.clone()),
                    ..Denial::new(rules, &query, &answer)
                });
            }
        }
        request.cause = Some(explain(&answer));
        match answer.decision {
            Decision::Allow => {}
            Decision::None => return Code::Noop.into(),
            Decision::Deny | Decision::Conflict => return Code::Reject.into(),
        }
        if actions::apply(&answer, context, request) {
            return Outcome::wait(passthru::vet(context, request));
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
        self.lint_idle_denies(usage, build);
        let instances = build.instances;
        let listing = |name: &str| {
            let mut listings = usage.listings_of(instances.find(name)?).iter();
            listings.find(|listed| listed.section == Section::TacacsAuthorize)
        };
        let could_allow = |name: &str| {
            let kind = instances.find(name).and_then(|id| instances.type_name(id));
            name != self.name && matches!(kind, Some("rules" | "policy")) && listing(name).is_some()
        };
        if self.question.dialect == Dialect::Abac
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
        Box::pin(std::future::ready(value.map_err(QueryError::Refused)))
    }
}

impl RulesModule {
    fn lint_idle_denies(&self, usage: &Usage, build: &Build) {
        let (Origin::File(Rules(Compiled::Scoped(policies))), Some(id)) =
            (&self.origin, build.instances.find(&self.name))
        else {
            return;
        };
        let listings = usage.listings_of(id);
        let Some(first) = listings.first() else {
            return;
        };
        let scope_of = |listed: &Listed| self.question.scope_in(listed.section);
        let scopes: Vec<_> = listings.iter().map(scope_of).collect();
        let modules: Vec<_> = build.instances.names().collect();
        for message in policies.idle_denies(&scopes, &modules) {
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
    ) -> Result<Vec<u8>, String> {
        let (Dialect::Scoped, Origin::File(rules)) = (self.question.dialect, &self.origin) else {
            return Err("only the `scoped` dialect has actions to read".into());
        };
        let query = Query {
            action: action.to_owned(),
            ..self.question.about(context, request)
        };
        let answer = rules.decide(&query);
        match (answer.actions.get(action), answer.reason) {
            (Some(value), _) => Ok(value.as_text().into()),
            (None, crate::Reason::PolicyConflict | crate::Reason::EvalError) => {
                Err(explain(&answer).to_string())
            }
            (None, _) => Ok(Vec::new()),
        }
    }
}

fn explain(answer: &Answer) -> Cause {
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
    match &rules.0 {
        Compiled::Commands(_) | Compiled::AclPolicy(_) => true,
        Compiled::Abac(_) => is_shell_start,
        Compiled::Scoped(policies) => {
            answer.actions.contains_key("authorized")
                && (is_shell_start || policies.authorizes_the_command(query))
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
