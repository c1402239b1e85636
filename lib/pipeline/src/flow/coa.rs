use radgate_radius::{PacketCode, Pair, known};

use super::{Flow, Reason, Verdict};
use crate::{Code, Request, Section};

// Values of Error-Cause, from RFC 5176 section 3.5.
const ADMINISTRATIVELY_PROHIBITED: u32 = 501;
const REQUEST_NOT_ROUTABLE: u32 = 502;
const SESSION_CONTEXT_NOT_FOUND: u32 = 503;
const OTHER_PROXY_PROCESSING_ERROR: u32 = 505;
const RESOURCES_UNAVAILABLE: u32 = 506;
const INVALID_REQUEST: u32 = 404;

impl Flow<'_> {
    /// A CoA-Request or a Disconnect-Request. An ACK says that the change was made, so a request
    /// that no module acted on gets a NAK.
    pub(super) async fn change_of_authorization(self, request: &mut Request) -> Verdict {
        let [ack, nak] = match request.code {
            PacketCode::COA_REQUEST => [PacketCode::COA_ACK, PacketCode::COA_NAK],
            _ => [PacketCode::DISCONNECT_ACK, PacketCode::DISCONNECT_NAK],
        };
        let ending = self.run(Section::RecvCoa, request).await;
        let reason = Reason::section(Section::RecvCoa, ending, request);
        let verdict = match (ending.code, self.route(request)) {
            (code, Some(route)) if !code.stops() => self.forward(route, Some(nak), request).await,
            (Code::Ok | Code::Updated | Code::Handled, _) => Verdict::new(Some(ack), reason),
            _ => Verdict::new(Some(nak), reason),
        };
        let verdict = self.overridden(verdict, &[ack, nak], request);
        if verdict.reply.is_none() {
            return verdict;
        }
        if let Some(cause) = error_cause(&verdict.reason).filter(|_| verdict.reply == Some(nak))
            && !request.lists.reply.has(known::ERROR_CAUSE)
        {
            request
                .lists
                .reply
                .push(Pair::integer(known::ERROR_CAUSE, cause));
        }
        // RFC 5176 section 3.3: a State goes back unchanged.
        if let Some(state) = request.lists.request.find(known::STATE).cloned() {
            request.lists.reply.set(state);
        }
        request.reply_code = verdict.reply;
        self.run(Section::SendCoa, request).await;
        verdict
    }
}

fn error_cause(reason: &Reason) -> Option<u32> {
    Some(match reason {
        Reason::Home(_) | Reason::Plain(_) => return None,
        Reason::Overload(_) | Reason::Outage(_) => RESOURCES_UNAVAILABLE,
        Reason::NoAnswer(_) => OTHER_PROXY_PROCESSING_ERROR,
        Reason::Section { code, .. } => match code {
            Code::Noop => REQUEST_NOT_ROUTABLE,
            Code::NotFound => SESSION_CONTEXT_NOT_FOUND,
            Code::Fail => RESOURCES_UNAVAILABLE,
            Code::Invalid => INVALID_REQUEST,
            _ => ADMINISTRATIVELY_PROHIBITED,
        },
    })
}
