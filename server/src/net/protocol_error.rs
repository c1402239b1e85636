//! Saying that a request cannot be handled, and hearing it (RFC 7930 section 4).

use std::fmt;

use radgate_radius::codec::{Encoding, PacketWriter};
use radgate_radius::{
    Packet, PacketCode, Pair, PairList, SharedSecret, Signature, Unchecked, known,
};

use super::outgoing::BUILT_IN;
use super::stream::PacketStream;
use crate::telemetry::Discard;

const PROXY_STATE: u8 = 33;

// Values of Error-Cause, from RFC 5176 section 3.5.
pub(crate) const UNSUPPORTED_EXTENSION: u32 = 406;
const REQUEST_NOT_ROUTABLE: u32 = 502;
const OTHER_PROXY_PROCESSING_ERROR: u32 = 505;
const RESOURCES_UNAVAILABLE: u32 = 506;

/// The next hop's word that it cannot handle a request (RFC 7930 section 4).
#[derive(Clone, Copy, Debug)]
pub(crate) struct ProtocolError {
    cause: Option<u32>,
}

impl ProtocolError {
    pub(crate) fn of(attributes: &PairList) -> Self {
        let cause = attributes.integer(known::ERROR_CAUSE);
        Self { cause }
    }

    pub(crate) fn is_overload(self) -> bool {
        self.cause == Some(RESOURCES_UNAVAILABLE)
    }

    /// Whether the cause lies in that server and not in the request, so that another may do better.
    pub(crate) fn is_worth_another_server(self) -> bool {
        matches!(
            self.cause,
            None | Some(
                UNSUPPORTED_EXTENSION
                    | REQUEST_NOT_ROUTABLE
                    | OTHER_PROXY_PROCESSING_ERROR
                    | RESOURCES_UNAVAILABLE
            )
        )
    }
}

impl fmt::Display for ProtocolError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Protocol-Error")?;
        match self.cause {
            Some(cause) => {
                let cause = BUILT_IN.describe(&Pair::integer(known::ERROR_CAUSE, cause));
                write!(formatter, " ({cause})")
            }
            None => Ok(()),
        }
    }
}

pub(crate) fn nak_for(change: PacketCode) -> PacketCode {
    match change {
        PacketCode::COA_REQUEST => PacketCode::COA_NAK,
        _ => PacketCode::DISCONNECT_NAK,
    }
}

/// Whether the sender of such a packet waits for an answer that says what became of it.
pub(crate) fn is_request(code: PacketCode) -> bool {
    matches!(
        code,
        PacketCode::ACCESS_REQUEST | PacketCode::ACCOUNTING_REQUEST
    ) || code.changes_authorization()
}

/// Answers a request of a type that this end of the connection does not take. A CoA or Disconnect
/// gets the NAK of RFC 6614 section 2.5, which every peer knows. The others get Protocol-Error (RFC
/// 7930 section 4), because a reject would lock a user out and an acknowledgement would lose a record.
pub(crate) fn refuse_request(
    request: &Packet,
    secret: &SharedSecret,
    stream: &mut PacketStream,
) -> Result<(), Discard> {
    let unchecked = Unchecked {
        packet: *request,
        secret,
        vector: request.request_vector(),
    };
    let digests = unchecked.check();
    if !digests.authenticator_matches {
        return Err(Discard::WrongAuthenticator);
    }
    if digests.signature == Signature::Wrong {
        return Err(Discard::WrongSignature);
    }
    if stream.is_backed_up() {
        return Err(Discard::Overloaded);
    }
    let mut attributes = vec![Pair::integer(known::ERROR_CAUSE, UNSUPPORTED_EXTENSION)];
    let code = if request.code().changes_authorization() {
        nak_for(request.code())
    } else {
        let original = BUILT_IN.by_name("Original-Packet-Code");
        attributes.extend(original.map(|name| Pair::integer(name.id, request.code().0.into())));
        PacketCode::PROTOCOL_ERROR
    };
    let states = request
        .attributes()
        .filter(|(kind, _)| *kind == PROXY_STATE);
    attributes.extend(states.map(|(_, value)| Pair::new(known::PROXY_STATE, value)));
    let encoding = Encoding {
        dictionary: &BUILT_IN,
        secret,
        vector: request.authenticator(),
    };
    let mut reply = Vec::new();
    let mut writer = PacketWriter::new(code, request.identifier(), true, encoding, &mut reply);
    let written = writer.add(&attributes).and_then(|()| writer.finish());
    written.map_err(|_| Discard::SendFailed)?.sign(secret);
    stream.queue(&reply);
    Ok(())
}
