//! What RFC 3579 asks of any reply to EAP, whichever step decided it.

use radgate_radius::known::{self, auth_type};
use radgate_radius::{PacketCode, Pair};

use super::{Flow, Reason, Verdict};
use crate::Request;

const EAP_SUCCESS: u8 = 3;
const EAP_FAILURE: u8 = 4;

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
        if !request.lists.reply.has(known::EAP_MESSAGE) && !self.speaks_eap(request) {
            return;
        }
        let identifier = message.get(1).copied().unwrap_or(0);
        let result = match verdict.reply {
            _ if matches!(verdict.reason, Reason::Home(_)) => None,
            Some(PacketCode::ACCESS_ACCEPT) => Some(EAP_SUCCESS),
            Some(PacketCode::ACCESS_REJECT) => Some(EAP_FAILURE),
            _ => None,
        };
        let reply = &mut request.lists.reply;
        if let Some(code) = result {
            reply.set(Pair::new(known::EAP_MESSAGE, [code, identifier, 0, 4]));
        }
        reply.remove_all(known::REPLY_MESSAGE);
        request.trace_changes(&self.pipeline.dictionary, None);
    }
}
