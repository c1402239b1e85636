//! The methods without TLS: MD5, GTC and MSCHAPv2. They prove the User-Name of their request.

use radgate_password::make::MAX_PASSWORD_LENGTH;
use radgate_password::stored;
use radgate_pipeline::flow::InnerKind;
use radgate_pipeline::{Code, Context, Request};
use radgate_radius::known::{self, auth_type};
use radgate_radius::{AttributeId, PacketCode, Pair, PairList, md5, same_octets};

use super::settings::Settings;
use super::{Halt, Turn};
use crate::protocol::{Response, mschapv2};

const GTC_PROMPT: &[u8] = b"Password: ";
const MPPE: [AttributeId; 4] = [
    known::MS_MPPE_RECV_KEY,
    known::MS_MPPE_SEND_KEY,
    known::MS_MPPE_ENCRYPTION_POLICY,
    known::MS_MPPE_ENCRYPTION_TYPES,
];

/// What we are waiting for.
pub(super) enum PasswordMethod {
    Md5 {
        challenge: [u8; 16],
    },
    /// With the State of a challenge that the password led to.
    Gtc {
        state: Option<Pair>,
    },
    MsChapResponse {
        challenge: [u8; 16],
    },
    /// The device's word that our proof was right too. These are the session keys.
    MsChapSuccess {
        keys: PairList,
    },
}

impl PasswordMethod {
    /// Like the other two, it also gives the data of the first request.
    pub(super) fn start_md5() -> (Self, Vec<u8>) {
        let challenge: [u8; 16] = rand::random();
        (Self::Md5 { challenge }, [&[16], &challenge[..]].concat())
    }

    pub(super) fn start_gtc() -> (Self, Vec<u8>) {
        (Self::Gtc { state: None }, GTC_PROMPT.into())
    }

    pub(super) fn start_mschapv2(identifier: u8) -> (Self, Vec<u8>) {
        let challenge: [u8; 16] = rand::random();
        let data = mschapv2::challenge(identifier, &challenge);
        (Self::MsChapResponse { challenge }, data)
    }

    pub(super) async fn receive(
        &mut self,
        response: &Response<'_>,
        settings: &Settings,
        context: Context<'_>,
        request: &mut Request,
    ) -> Result<Turn, Halt> {
        let needs_code = request.lists.control.has(known::TOTP_SECRET);
        if needs_code && !matches!(self, Self::Gtc { .. }) {
            return Err("a one-time code is needed, and only PAP and GTC can carry one".into());
        }
        match self {
            Self::Md5 { challenge } => check_md5(challenge, response, request),
            Self::Gtc { .. } if response.data.len() > MAX_PASSWORD_LENGTH => {
                Err(format!("the password is longer than {MAX_PASSWORD_LENGTH} octets").into())
            }
            // A one-time code is checked in `authorize`, which has yet to see the password.
            Self::Gtc { .. } if settings.keeps_outer_lists && !needs_code => {
                check_as_pap(response.data, context, request).await
            }
            Self::Gtc { state } => check_gtc(state, response.data, context, request).await,
            Self::MsChapResponse { challenge } => {
                let (next, data) = check_mschap(challenge, response.data, context, request).await?;
                *self = next;
                Ok(Turn::Ask(data))
            }
            Self::MsChapSuccess { keys } if response.data.first() == Some(&mschapv2::SUCCESS) => {
                request.lists.reply.extend(keys.iter().cloned());
                Ok(Turn::Succeed("right password".into()))
            }
            Self::MsChapSuccess { .. } => {
                Err("the device does not accept our proof of the password".into())
            }
        }
    }
}

/// RFC 3748 section 5.4, which is CHAP.
fn check_md5(challenge: &[u8], response: &Response, request: &Request) -> Result<Turn, Halt> {
    let password =
        stored::cleartext(&request.lists.control).map_err(|unusable| unusable.to_string())?;
    let expected = md5(&[&[response.identifier], &password, challenge]);
    match response.data.get(..17) {
        Some([16, given @ ..]) if same_octets(given, &expected) && !password.is_empty() => {
            Ok(Turn::Succeed("right password".into()))
        }
        _ => Err("wrong password".into()),
    }
}

/// The answer is the password itself, so whatever can check PAP can check it.
async fn check_gtc(
    state: &mut Option<Pair>,
    password: &[u8],
    context: Context<'_>,
    request: &mut Request,
) -> Result<Turn, Halt> {
    let mut attributes = super::facts_from_nas(request, context.dictionary());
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
            Ok(Turn::Succeed(cause))
        }
        Some(PacketCode::ACCESS_CHALLENGE) => {
            *state = end.lists.reply.find(known::STATE).cloned();
            Ok(Turn::Ask(
                end.lists
                    .reply
                    .value(known::REPLY_MESSAGE)
                    .unwrap_or(GTC_PROMPT)
                    .into(),
            ))
        }
        None if !request.goes_unanswered() => {
            Err(Halt::Silent(end.verdict.reason.place().cloned()))
        }
        _ => Err(cause.into()),
    }
}

/// Runs only the site's check of a PAP password, with the lists as `authorize` left them.
async fn check_as_pap(
    password: &[u8],
    context: Context<'_>,
    request: &mut Request,
) -> Result<Turn, Halt> {
    request
        .lists
        .request
        .set(Pair::new(known::USER_PASSWORD, password));
    let code = context.authenticate_as(auth_type::PAP, request).await;
    request.lists.request.remove_all(known::USER_PASSWORD);
    let cause = cause_of("pap", code, request);
    match code {
        Code::Ok | Code::Updated => Ok(Turn::Succeed(cause)),
        _ => Err(cause.into()),
    }
}

fn cause_of(module: &str, code: Code, request: &mut Request) -> String {
    match request.cause.take() {
        Some(cause) => cause.to_string(),
        None => format!("{module} returned {code}"),
    }
}

/// Hands the response to the mschap module, as if a NAS had sent it.
async fn check_mschap(
    challenge: &[u8; 16],
    data: &[u8],
    context: Context<'_>,
    request: &mut Request,
) -> Result<(PasswordMethod, Vec<u8>), String> {
    let response = mschapv2::parse_response(data).map_err(|error| error.to_string())?;
    let attributes = &mut request.lists.request;
    attributes.remove_all(known::MS_CHAP_RESPONSE);
    attributes.set(Pair::new(known::MS_CHAP_CHALLENGE, challenge));
    attributes.set(Pair::new(known::MS_CHAP2_RESPONSE, response.as_attribute));
    attributes.set(Pair::new(known::MS_CHAP_USER_NAME, response.name));
    let code = context.authenticate_as(auth_type::MS_CHAP, request).await;
    let reply = &request.lists.reply;
    if let (Code::Ok | Code::Updated, Some(proof)) = (code, reply.value(known::MS_CHAP2_SUCCESS)) {
        let keys = reply
            .iter()
            .filter(|pair| MPPE.contains(&pair.id))
            .cloned()
            .collect();
        return Ok((
            PasswordMethod::MsChapSuccess { keys },
            mschapv2::success(proof),
        ));
    }
    // A failure packet would tell the device of its wrong guess before any reject is counted.
    Err(cause_of("mschap", code, request))
}
