//! EAP-MSCHAPv2 (draft-kamath-pppext-eap-mschapv2): MS-CHAPv2's packets as the data of EAP's.

use super::Malformed;

const CHALLENGE: u8 = 1;
const RESPONSE: u8 = 2;
pub const SUCCESS: u8 = 3;
const SERVER_NAME: &[u8] = b"radgate";

pub struct ChallengeResponse<'a> {
    /// As the attribute MS-CHAP2-Response holds it (RFC 2548 section 2.3.2).
    pub as_attribute: Vec<u8>,
    /// The name that went into the hash.
    pub name: &'a [u8],
}

pub fn challenge(identifier: u8, challenge: &[u8; 16]) -> Vec<u8> {
    packet(
        CHALLENGE,
        identifier,
        &[&[16], &challenge[..], SERVER_NAME].concat(),
    )
}

/// `attribute` is MS-CHAP2-Success: an identifier, then text.
pub fn success(attribute: &[u8]) -> Vec<u8> {
    let (identifier, text) = attribute.split_first().unwrap_or((&0, &[]));
    packet(SUCCESS, *identifier, text)
}

pub fn parse_response(data: &[u8]) -> Result<ChallengeResponse<'_>, Malformed> {
    let [RESPONSE, identifier, _, _, 49, rest @ ..] = data else {
        return Err(Malformed::NotAnMsChapResponse);
    };
    // The peer's challenge, eight reserved octets and the NT response; then the flags.
    let (value, [_flags, name @ ..]) = rest
        .split_at_checked(48)
        .ok_or(Malformed::NotAnMsChapResponse)?
    else {
        return Err(Malformed::NotAnMsChapResponse);
    };
    if name.len() > 253 {
        return Err(Malformed::NotAnMsChapResponse);
    }
    let as_attribute = [&[*identifier, 0], value].concat();
    Ok(ChallengeResponse { as_attribute, name })
}

fn packet(operation: u8, identifier: u8, body: &[u8]) -> Vec<u8> {
    let length = (4 + body.len()) as u16;
    [&[operation, identifier][..], &length.to_be_bytes(), body].concat()
}
