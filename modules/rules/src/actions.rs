//! The `scoped` actions that change how a login goes on.

use radgate_pipeline::{Build, Code, Context, DryRun, Realm, Request, Section};
use radgate_radius::known::{self, auth_type, totp_status};
use radgate_radius::{AttributeId, Pair};
use radgate_rules::lint::{self, NEVER_MATCHES};
use radgate_rules::scoped::Scoped;
use radgate_rules::{ActionValue, Answer, Query, Reason, Rules};
use radgate_source::{Location, fold};

const NAMES: [AttributeId; 2] = [known::USER_NAME, known::STRIPPED_USER_NAME];

/// Reports the conditions that no request can meet, and the values that [`apply`] cannot use.
pub(crate) fn check(policies: &Scoped, scopes: &[&str], named_at: &Location, build: &Build) {
    for (severity, message) in policies.tests_of_missing_data(scopes, build.dictionary) {
        lint::report(build.loader, named_at, severity, NEVER_MATCHES, message);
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
pub(crate) fn apply_deny_access(answer: Answer, rules: &Rules, query: &mut Query) -> Answer {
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
pub(crate) fn apply(answer: &Answer, context: Context, request: &mut Request) -> bool {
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

/// The code for a login that `passthru` has just sent to a pool.
///
/// A home server may take `ALICE` for alice, so another spelling must not let her log in without
/// her one-time code.
pub(crate) async fn check_other_spellings(context: Context<'_>, request: &mut Request) -> Code {
    let status = request.lists.control.integer(known::TOTP_STATUS);
    let code = if status == Some(totp_status::OTHER_SPELLING) {
        Code::Reject
    } else if status == Some(totp_status::LOOKING_UP) {
        Code::Ok
    } else if let Some(mut folded) = with_folded_name(request) {
        request.exchange_progress(&mut folded);
        let code = authorize_folded_name(context, &mut folded).await;
        request.exchange_progress(&mut folded);
        code
    } else {
        Code::Ok
    };
    match code {
        Code::Ok => {}
        Code::Fail => request.set_cause("cannot tell whose name this is in another spelling"),
        _ => request.set_cause("this is another spelling of a user whom `passthru` is not for"),
    }
    code
}

/// A dry run of the same login. `None` if the name is folded already.
fn with_folded_name(request: &Request) -> Option<Request> {
    let name = str::from_utf8(request.lookup_name()?).ok()?;
    if fold(name) == name {
        return None;
    }
    let mut folded = Request::default();
    folded.source = request.source;
    folded.destination = request.destination;
    folded.client_name.clone_from(&request.client_name);
    folded.client_labels.clone_from(&request.client_labels);
    folded.time = request.time;
    folded.deadline = request.deadline;
    folded.dry_run = Some(DryRun {
        password_is_right: true,
        runs_scripts: false,
    });
    // Without EAP-Message, a request out of a tunnel does not pass for an outer round.
    for pair in request
        .lists
        .request
        .iter()
        .filter(|pair| pair.id != known::EAP_MESSAGE)
    {
        folded.lists.request.push(if NAMES.contains(&pair.id) {
            pair.derive(
                pair.id,
                fold(&String::from_utf8_lossy(&pair.value)).as_bytes(),
            )
        } else {
            pair.clone()
        });
    }
    Some(folded)
}

async fn authorize_folded_name(context: Context<'_>, folded: &mut Request) -> Code {
    // The section's own rules would ask again, for ever, if a policy put the capitals back.
    folded
        .lists
        .control
        .push(Pair::integer(known::TOTP_STATUS, totp_status::LOOKING_UP));
    let entries = context
        .pipeline
        .site(context.site)
        .entries(Section::Authorize);
    let code = context.run_list(entries, folded).await;
    let control = &folded.lists.control;
    let stays_here = !folded.found_by.is_empty() && !control.has(known::PROXY_TO_REALM);
    let is_refused = control.integer(known::AUTH_TYPE) == Some(auth_type::REJECT)
        || matches!(code, Code::Reject | Code::UserLock);
    if code == Code::Fail {
        Code::Fail
    } else if control.has(known::TOTP_SECRET) || stays_here || is_refused {
        Code::Reject
    } else {
        Code::Ok
    }
}
