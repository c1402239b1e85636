//! A home server may take `ALICE` for alice, so `passthru` must not let her leave her code behind.

use radgate_pipeline::{Code, Context, DryRun, Request, Section};
use radgate_radius::known::{self, auth_type, totp_status};
use radgate_radius::{AttributeId, Pair};
use radgate_source::fold;

const NAMES: [AttributeId; 2] = [known::USER_NAME, known::STRIPPED_USER_NAME];

/// The code for a login that `passthru` has just sent to a pool.
pub(super) async fn vet(context: Context<'_>, request: &mut Request) -> Code {
    let status = request.lists.control.integer(known::TOTP_STATUS);
    let code = if status == Some(totp_status::OTHER_SPELLING) {
        Code::Reject
    } else if status == Some(totp_status::LOOKING_UP) {
        Code::Ok
    } else if let Some(mut folded) = with_folded_name(request) {
        request.exchange_progress(&mut folded);
        let code = vet_folded(context, &mut folded).await;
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

async fn vet_folded(context: Context<'_>, folded: &mut Request) -> Code {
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
