//! The `scoped` actions that change how a login goes on.

use radgate_pipeline::{Build, Context, Realm, Request, Section};
use radgate_radius::Pair;
use radgate_radius::known::{self, auth_type};
use radgate_source::Location;

use crate::scoped::Scoped;
use crate::slip::{self, NEVER_MATCHES};
use crate::{ActionValue, Answer, Query, Reason, Rules};

/// Reports the conditions that no request can meet, and the values that [`apply`] cannot use.
pub(super) fn check(policies: &Scoped, scopes: &[&str], named_at: &Location, build: &Build) {
    for (severity, message) in policies.beyond_requests(scopes, build.dictionary) {
        slip::report(build.loader, named_at, severity, NEVER_MATCHES, message);
    }
    for (value, policy) in policies.values_of("passthru") {
        if let Some(pool) = pool_in(value).filter(|pool| !(build.use_pool)(pool)) {
            let message =
                format!("the policy `{policy}` passes logins to `{pool}`, which is no pool");
            build.loader.error(named_at, message);
        }
    }
    for (action, values) in [
        ("authorized", &["grant_access", "deny_access", "true"][..]),
        ("otppin", &["none", "userstore", "tokenpin"]),
        ("passOnNoToken", &["true", "True"]),
    ] {
        for (value, policy) in policies.values_of(action) {
            let (value, choices) = (value.as_text(), values.join("`, `"));
            if !values.contains(&value) {
                let message = format!(
                    "the policy `{policy}` sets `{action}` to `{value}`; the choices are `{choices}`"
                );
                build.loader.error(named_at, message);
            }
        }
    }
}

/// Turns an allow with `authorized=deny_access` into a deny by the policy that says so.
pub(super) fn honour_refusal(answer: Answer, rules: &Rules, query: &mut Query) -> Answer {
    let authorized = answer.actions.get("authorized");
    if authorized.is_none_or(|value| value.as_text() != "deny_access") {
        return answer;
    }
    query.action = "authorized".into();
    let rule = rules.decide(query).rule;
    Answer {
        rule,
        ..Answer::because(Reason::PolicyDeny)
    }
}

/// For an answer that allows. Says whether `passthru` has sent the login to a pool.
pub(super) fn apply(answer: &Answer, context: Context, request: &mut Request) -> bool {
    let action = |name| answer.actions.get(name);
    // Outside a tunnel the name is only a claim, and says nothing about who has a token.
    let is_outer_eap = request.lists.request.has(known::EAP_MESSAGE) && !request.is_inner();
    let control = &mut request.lists.control;
    if context.section != Section::Authorize
        || is_outer_eap
        || control.integer(known::AUTH_TYPE) == Some(auth_type::REJECT)
    {
        return false;
    }
    if control.has(known::TOTP_SECRET) {
        if action("otppin").is_some_and(|value| value.as_text() == "none") {
            control.set(Pair::integer(known::TOTP_ONLY, 1));
        }
    } else if let Some(value) = action("passthru") {
        control.remove_all(known::PROXY_TO_REALM);
        let realm = pool_in(value).map(Realm::name_for_pool);
        control.extend(realm.map(|realm| Pair::new(known::PROXY_TO_REALM, realm)));
        return pool_in(value).is_some();
    } else if action("passOnNoToken").is_some() && !request.found_by.is_empty() {
        control.set(Pair::integer(known::AUTH_TYPE, auth_type::ACCEPT));
    }
    false
}

/// `None` stands for the local store.
fn pool_in(passthru: &ActionValue) -> Option<&str> {
    match passthru {
        ActionValue::Text(pool) if pool != "userstore" => Some(pool),
        _ => None,
    }
}
