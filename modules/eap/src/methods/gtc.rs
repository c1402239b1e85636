//! EAP-GTC (RFC 3748 section 5.6), in which the device sends the password itself.

use radgate_password::make::MAX_PASSWORD_LENGTH;
use radgate_pipeline::flow::InnerKind;
use radgate_pipeline::{BoxFuture, Code, Context, Request};
use radgate_radius::known::{self, auth_type};
use radgate_radius::{PacketCode, Pair};

use crate::method::{
    Abort, Action, Kind, Method, MethodType, Round, Start, Started, cause_of, nas_attributes,
};
use crate::refusal::Refusal;

pub(super) const TYPE: MethodType = MethodType {
    name: "gtc",
    number: 6,
    kind: Kind::Password,
    is_default: true,
    derives_keys: false,
    allows_one_time_code: true,
    start,
};

const PROMPT: &[u8] = b"Password: ";

struct Gtc {
    /// The State of a challenge that the password led to.
    state: Option<Pair>,
}

#[derive(Debug, thiserror::Error)]
#[error("the password is longer than {MAX_PASSWORD_LENGTH} octets")]
struct PasswordTooLong;

fn start(_: Start) -> Result<Started, Refusal> {
    Ok(Started {
        method: Box::new(Gtc { state: None }),
        data: PROMPT.into(),
    })
}

impl Method for Gtc {
    fn receive<'a>(
        &'a mut self,
        round: Round<'a>,
        request: &'a mut Request,
    ) -> BoxFuture<'a, Result<Action, Abort>> {
        Box::pin(async move {
            let password = round.response.data;
            if password.len() > MAX_PASSWORD_LENGTH {
                return Err(Refusal::of_method(PasswordTooLong).into());
            }
            // A one-time code is checked in `authorize`, which has yet to see the password.
            let needs_code = request.lists.control.has(known::TOTP_SECRET);
            if round.shared.settings.keeps_outer_lists && !needs_code {
                check_as_pap(password, round.context, request).await
            } else {
                check_as_inner_request(&mut self.state, password, round.context, request).await
            }
        })
    }
}

/// The answer is the password itself, so whatever can check PAP can check it.
async fn check_as_inner_request(
    state: &mut Option<Pair>,
    password: &[u8],
    context: Context<'_>,
    request: &mut Request,
) -> Result<Action, Abort> {
    let mut attributes = nas_attributes(request, context.dictionary());
    attributes.extend(request.lists.request.find(known::USER_NAME).cloned());
    attributes.push(Pair::new(known::USER_PASSWORD, password));
    attributes.extend(state.clone());
    let end = context
        .run_inner(InnerKind::PasswordCheck, context.site, attributes, request)
        .await;
    let cause = end.verdict.reason.display(context.pipeline).to_string();
    match end.verdict.reply {
        Some(PacketCode::ACCESS_ACCEPT) => {
            // A store may know more of the user now that it has seen the password.
            request.lists.reply = end.lists.reply;
            request.lists.control = end.lists.control;
            Ok(Action::Success(cause))
        }
        Some(PacketCode::ACCESS_CHALLENGE) => {
            *state = end.lists.reply.find(known::STATE).cloned();
            Ok(Action::Request(
                end.lists
                    .reply
                    .value(known::REPLY_MESSAGE)
                    .unwrap_or(PROMPT)
                    .into(),
            ))
        }
        None if !request.goes_unanswered() => {
            Err(Abort::Discard(end.verdict.reason.place().cloned()))
        }
        _ => Err(Refusal::Inner(cause).into()),
    }
}

/// Runs only the site's check of a PAP password, with the lists as `authorize` left them.
async fn check_as_pap(
    password: &[u8],
    context: Context<'_>,
    request: &mut Request,
) -> Result<Action, Abort> {
    request
        .lists
        .request
        .set(Pair::new(known::USER_PASSWORD, password));
    let code = context.authenticate_as(auth_type::PAP, request).await;
    request.lists.request.remove_all(known::USER_PASSWORD);
    let cause = cause_of("pap", code, request);
    match code {
        Code::Ok | Code::Updated => Ok(Action::Success(cause)),
        _ => Err(Refusal::Inner(cause).into()),
    }
}
