//! EAP-MSCHAPv2 (draft-kamath-pppext-eap-mschapv2).

use radgate_pipeline::{BoxFuture, Code, Context, Request};
use radgate_radius::known::{self, auth_type};
use radgate_radius::{AttributeId, Pair, PairList};

use crate::method::{Abort, Action, Kind, Method, MethodType, Round, Start, Started, cause_of};
use crate::protocol::mschapv2;
use crate::refusal::Refusal;

pub(super) const TYPE: MethodType = MethodType {
    name: "mschapv2",
    number: 26,
    kind: Kind::Password,
    is_default: true,
    derives_keys: true,
    allows_one_time_code: false,
    start,
};

const MPPE: [AttributeId; 4] = [
    known::MS_MPPE_RECV_KEY,
    known::MS_MPPE_SEND_KEY,
    known::MS_MPPE_ENCRYPTION_POLICY,
    known::MS_MPPE_ENCRYPTION_TYPES,
];

enum MsChapV2 {
    ExpectResponse {
        challenge: [u8; 16],
    },
    /// The device has yet to confirm that our proof was right too. These are the session keys.
    ExpectSuccess {
        keys: PairList,
    },
}

#[derive(Debug, thiserror::Error)]
#[error("the device does not accept our proof of the password")]
struct ProofRefused;

fn start(start: Start) -> Result<Started, Refusal> {
    let challenge: [u8; 16] = rand::random();
    Ok(Started {
        method: Box::new(MsChapV2::ExpectResponse { challenge }),
        data: mschapv2::challenge(start.identifier, &challenge),
    })
}

impl Method for MsChapV2 {
    fn receive<'a>(
        &'a mut self,
        round: Round<'a>,
        request: &'a mut Request,
    ) -> BoxFuture<'a, Result<Action, Abort>> {
        Box::pin(async move {
            let data = round.response.data;
            match self {
                Self::ExpectResponse { challenge } => {
                    let (next, data) =
                        check_mschap(challenge, data, round.context, request).await?;
                    *self = next;
                    Ok(Action::Request(data))
                }
                Self::ExpectSuccess { keys } if data.first() == Some(&mschapv2::SUCCESS) => {
                    request.lists.reply.extend(keys.iter().cloned());
                    Ok(Action::Success("right password".into()))
                }
                Self::ExpectSuccess { .. } => Err(Refusal::of_method(ProofRefused).into()),
            }
        })
    }
}

/// Hands the response to the mschap module, as if a NAS had sent it.
async fn check_mschap(
    challenge: &[u8; 16],
    data: &[u8],
    context: Context<'_>,
    request: &mut Request,
) -> Result<(MsChapV2, Vec<u8>), Refusal> {
    let response = mschapv2::parse_response(data)?;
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
        return Ok((MsChapV2::ExpectSuccess { keys }, mschapv2::success(proof)));
    }
    // A failure packet would tell the device of its wrong guess before any reject is counted.
    Err(Refusal::Inner(cause_of("mschap", code, request)))
}
