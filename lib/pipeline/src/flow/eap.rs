//! What RFC 3579 asks of any request with EAP and of its reply, whichever step decides it.

use radgate_radius::known::{self, auth_type};
use radgate_radius::{AttributeId, PacketCode, Pair};

use super::{Flow, Reason, Verdict};
use crate::Request;

/// RFC 3748 sections 4 and 5.
const EAP_REQUEST: u8 = 1;
const EAP_RESPONSE: u8 = 2;
const EAP_SUCCESS: u8 = 3;
const EAP_FAILURE: u8 = 4;
/// RFC 6696 section 5.3.
const EAP_FINISH: u8 = 6;
const IDENTITY: u8 = 1;
/// MD5, GTC and MSCHAPv2. Any other method has an identity of its own, which a proxy cannot see.
const PROVE_USER_NAME: [u8; 3] = [4, 6, 26];
const SERVICE_TYPE: AttributeId = AttributeId::standard(6);
/// The Service-Type of MAC authentication (RFC 3580 section 3.5).
const CALL_CHECK: u32 = 10;

/// What a login has to do with EAP.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum EapUse {
    None,
    /// The NAS leaves it to us to ask who is there (section 2.1).
    Start,
    Round,
    Malformed,
}

impl EapUse {
    /// Also takes an EAP-Start out of the list, as it is no message for the modules.
    #[inline]
    pub(super) fn prepare(request: &mut Request) -> Self {
        let Some(message) = request.lists.request.value(known::EAP_MESSAGE) else {
            return Self::None;
        };
        // The RFC says "of length 2", which some NASes take for the length of the value.
        if matches!(message.len(), 0 | 2) {
            request.lists.request.remove_all(known::EAP_MESSAGE);
            let service = request.lists.request.integer(SERVICE_TYPE);
            if request.offers_password() || service == Some(CALL_CHECK) {
                return Self::None;
            }
            return Self::Start;
        }
        let is_packet = is_eap_packet(message);
        request.begin_eap_round();
        if is_packet {
            Self::Round
        } else {
            Self::Malformed
        }
    }
}

/// RFC 3748 section 4: octets beyond Length are padding.
fn is_eap_packet(message: &[u8]) -> bool {
    let &[code @ EAP_REQUEST..=EAP_FINISH, _, high, low, ..] = message else {
        return false;
    };
    let has_type = matches!(code, EAP_REQUEST | EAP_RESPONSE);
    let least = 4 + usize::from(has_type);
    (least..=message.len()).contains(&u16::from_be_bytes([high, low]).into())
}

pub(super) fn ask_for_identity(request: &mut Request) -> Verdict {
    let reply = &mut request.lists.reply;
    reply.clear();
    let question = [EAP_REQUEST, rand::random(), 0, 5, IDENTITY];
    reply.push(Pair::new(known::EAP_MESSAGE, question));
    reply.push(Pair::new(known::STATE, rand::random::<[u8; 16]>()));
    let reason = Reason::plain("EAP-Start: the device is asked for its identity");
    Verdict::new(Some(PacketCode::ACCESS_CHALLENGE), reason)
}

/// Whether the request is EAP, and a home server's accept of it need not be for its User-Name.
pub(super) fn hides_the_user(request: &Request) -> bool {
    let message = request.lists.request.value(known::EAP_MESSAGE);
    message.is_some_and(|message| {
        let method = message.get(4);
        !method.is_some_and(|method| PROVE_USER_NAME.contains(method))
    })
}

/// The EAP-Failure for a reject of this request, if it is EAP (section 2.6.3).
pub fn eap_failure(request: &Request) -> Option<Pair> {
    let message = request.lists.request.value(known::EAP_MESSAGE)?;
    Some(eap_result(EAP_FAILURE, message))
}

fn eap_result(code: u8, response: &[u8]) -> Pair {
    let identifier = response.get(1).copied().unwrap_or(0);
    Pair::new(known::EAP_MESSAGE, [code, identifier, 0, 4])
}

impl Flow<'_> {
    /// Whether the request is EAP and the site has a module for it.
    #[inline]
    pub(super) fn speaks_eap(self, request: &Request) -> bool {
        request.lists.request.has(known::EAP_MESSAGE)
            && self.listed_authenticator(auth_type::EAP).is_some()
    }

    /// Section 2.6.3: the EAP result agrees with the packet's code. Section 2.6.5: Reply-Message
    /// has no place beside EAP-Message.
    pub(super) fn align_eap_reply(self, verdict: &Verdict, request: &mut Request) {
        let Some(message) = request.lists.request.value(known::EAP_MESSAGE) else {
            return;
        };
        let is_for_a_home = self.pipeline.realms.proxies(request);
        let is_eap_reply = request.lists.reply.has(known::EAP_MESSAGE) || self.speaks_eap(request);
        let result = match verdict.reply {
            _ if matches!(verdict.reason, Reason::Home(_)) => None,
            Some(PacketCode::ACCESS_ACCEPT) if is_eap_reply => Some(EAP_SUCCESS),
            Some(PacketCode::ACCESS_REJECT) if is_eap_reply || is_for_a_home => Some(EAP_FAILURE),
            _ => None,
        };
        if !is_eap_reply && result.is_none() {
            return;
        }
        let result = result.map(|code| eap_result(code, message));
        let reply = &mut request.lists.reply;
        if let Some(result) = result {
            reply.set(result);
        }
        reply.remove_all(known::REPLY_MESSAGE);
        request.trace_changes(&self.pipeline.dictionary, None);
    }
}
