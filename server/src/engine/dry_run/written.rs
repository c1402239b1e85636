//! A request as a person writes it for radclient, and what has to be done before it can be sent.

use std::net::IpAddr;

use radgate_password::mschap::NtHash;
use radgate_radius::{AttributeId, PacketCode, Pair, PairList, known, md5};

/// The code that Packet-Type names. Without one, a record is accounting and the rest are logins.
pub(crate) fn implied_code(attributes: &PairList) -> PacketCode {
    match named_code(attributes, known::PACKET_TYPE) {
        Some(code) => code,
        None if attributes.has(known::ACCT_STATUS_TYPE) => PacketCode::ACCOUNTING_REQUEST,
        None => PacketCode::ACCESS_REQUEST,
    }
}

pub(crate) fn named_code(attributes: &PairList, id: AttributeId) -> Option<PacketCode> {
    Some(PacketCode(attributes.integer(id)?.try_into().ok()?))
}

pub(crate) fn ip_address(pair: &Pair) -> Option<IpAddr> {
    let ipv4 = <[u8; 4]>::try_from(&pair.value[..]).map(IpAddr::from);
    ipv4.or_else(|_| <[u8; 16]>::try_from(&pair.value[..]).map(IpAddr::from))
        .ok()
}

/// Turns a CHAP-Password or an MS-CHAP-Password given in the clear into the response that a NAS
/// would send. As for radclient, a CHAP-Password of 17 octets that are not text is one already.
pub(crate) fn answer_challenges(attributes: &mut PairList) {
    let is_clear = |value: &&[u8]| value.len() != 17 || value.iter().all(|&octet| octet >= b' ');
    if let Some(password) = attributes.value(known::CHAP_PASSWORD).filter(is_clear) {
        let given = attributes.value(known::CHAP_CHALLENGE);
        let challenge = given.map_or_else(|| rand::random::<[u8; 16]>().to_vec(), <[u8]>::to_vec);
        let identifier = [rand::random()];
        let response = [&identifier[..], &md5(&[&identifier, password, &challenge])].concat();
        attributes.set(Pair::new(known::CHAP_PASSWORD, response));
        attributes.set(Pair::new(known::CHAP_CHALLENGE, challenge));
    }
    if let Some(password) = attributes.value(known::MS_CHAP_PASSWORD) {
        let challenge: [u8; 8] = rand::random();
        // RFC 2548 section 2.1.3: an identifier, the flag for "use the NT response", and an empty
        // LAN Manager response.
        let response = [
            &[0, 1][..],
            &[0; 24],
            &NtHash::of(password).respond(&challenge),
        ]
        .concat();
        attributes.remove_all(known::MS_CHAP_PASSWORD);
        attributes.set(Pair::new(known::MS_CHAP_CHALLENGE, challenge));
        attributes.set(Pair::new(known::MS_CHAP_RESPONSE, response));
    }
}
