use radgate_radius::codec::{Encoding, PacketWriter};
use radgate_radius::{Packet, PacketCode, Pair, SharedSecret, Signature, Unchecked, known};

use super::{Link, UNSUPPORTED_EXTENSION, nak_for};
use crate::net::client::BUILT_IN;
use crate::telemetry::Discard;

const PROXY_STATE: u8 = 33;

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
    link: &mut Link,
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
    if link.is_backed_up() {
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
    link.queue(&reply);
    Ok(())
}
