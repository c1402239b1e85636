use radgate_radius::codec::{self, EncodeError, Encoding, PacketWriter};
use radgate_radius::{
    Authenticator, Dictionary, Packet, PacketCode, Pair, PairList, SharedSecret, Signature,
};

use crate::serve::Discard;

/// A request as it goes on the wire, signed.
pub(crate) struct Outgoing {
    bytes: Vec<u8>,
}

impl Outgoing {
    /// Everything but accounting gets a Message-Authenticator, and there is no switch for that.
    pub(crate) fn new<'p>(
        code: PacketCode,
        identifier: u8,
        attributes: impl IntoIterator<Item = &'p Pair>,
        secret: &SharedSecret,
        dictionary: &Dictionary,
    ) -> Result<Self, EncodeError> {
        let vector = if code.has_random_authenticator() {
            rand::random()
        } else {
            [0; 16]
        };
        let encoding = Encoding {
            dictionary,
            secret,
            vector: &vector,
        };
        let mut bytes = Vec::with_capacity(256);
        let signed = code != PacketCode::ACCOUNTING_REQUEST;
        let mut writer = PacketWriter::new(code, identifier, signed, encoding, &mut bytes);
        writer.add(attributes)?;
        writer.finish()?.sign(secret);
        Ok(Self { bytes })
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn code(&self) -> PacketCode {
        PacketCode(self.bytes[0])
    }

    pub(crate) fn identifier(&self) -> u8 {
        self.bytes[1]
    }

    pub(crate) fn authenticator(&self) -> Authenticator {
        let mut authenticator = [0; 16];
        authenticator.copy_from_slice(&self.bytes[4..20]);
        authenticator
    }

    /// The attributes of a reply that has been verified.
    pub(crate) fn decode_reply(
        &self,
        reply: &Packet,
        secret: &SharedSecret,
        dictionary: &Dictionary,
    ) -> PairList {
        let vector = &self.authenticator();
        let mut attributes = PairList::new();
        codec::decode(
            reply,
            Encoding {
                dictionary,
                secret,
                vector,
            },
            &mut attributes,
        );
        attributes
    }
}

/// Checks a reply against the code and the authenticator of the request that it claims to answer.
/// Says whether it has a Message-Authenticator.
pub(crate) fn verify_reply(
    reply: &Packet,
    request: PacketCode,
    vector: &Authenticator,
    secret: &SharedSecret,
) -> Result<bool, Discard> {
    if !reply.authenticator_matches(secret, vector) {
        return Err(Discard::WrongAuthenticator);
    }
    if !reply.code().answers(request) {
        return Err(Discard::UnexpectedReply);
    }
    // RFC 5176 section 6.3.
    if request.changes_authorization() && !reply.is_current(jiff::Timestamp::now().as_second()) {
        return Err(Discard::StaleTimestamp);
    }
    let mut signature = reply.signature(secret, vector);
    if signature == Signature::Wrong && request == PacketCode::ACCOUNTING_REQUEST {
        // No RFC defines it here, and FreeRADIUS computes it over zeros.
        signature = reply.signature(secret, &[0; 16]);
    }
    match signature {
        Signature::Wrong => Err(Discard::WrongSignature),
        Signature::Absent if reply.has_eap_message() => Err(Discard::SignatureMandatory),
        _ => Ok(signature == Signature::Valid),
    }
}
