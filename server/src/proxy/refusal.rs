use radgate_radius::codec::{Encoding, PacketWriter};
use radgate_radius::{Packet, Pair, SharedSecret, Unchecked, known};

use crate::client::BUILT_IN;
use crate::serve::Discard;
use crate::stream::{Link, UNSUPPORTED_EXTENSION, nak_for};

const PROXY_STATE: u8 = 33;

/// Answers a CoA or Disconnect that a home server sends down our own connection. Only a client may
/// change sessions (RFC 6614 section 2.5).
pub(super) fn refuse_change(
    request: &Packet,
    secret: &SharedSecret,
    link: &mut Link,
) -> Result<(), Discard> {
    let unchecked = Unchecked {
        packet: *request,
        secret,
        vector: request.request_vector(),
    };
    if !unchecked.check().authenticator_matches {
        return Err(Discard::WrongAuthenticator);
    }
    if link.is_backed_up() {
        return Err(Discard::Overloaded);
    }
    let mut attributes = vec![Pair::integer(known::ERROR_CAUSE, UNSUPPORTED_EXTENSION)];
    let states = request
        .attributes()
        .filter(|(kind, _)| *kind == PROXY_STATE);
    attributes.extend(states.map(|(_, value)| Pair::new(known::PROXY_STATE, value)));
    let encoding = Encoding {
        dictionary: &BUILT_IN,
        secret,
        vector: request.authenticator(),
    };
    let code = nak_for(request.code());
    let mut nak = Vec::new();
    let mut writer = PacketWriter::new(code, request.identifier(), true, encoding, &mut nak);
    let written = writer.add(&attributes).and_then(|()| writer.finish());
    written.map_err(|_| Discard::SendFailed)?.sign(secret);
    link.queue(&nak);
    Ok(())
}
