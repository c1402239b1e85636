//! The attribute-value pairs inside EAP-TTLS (RFC 5281 section 10).

use radgate_radius::{AttributeId, Pair, PairList, known};

use super::Malformed;

const VENDOR_SPECIFIC: u8 = 0x80;
const MANDATORY: u8 = 0x40;

/// Anything else from a device could pass in a policy for what the NAS said.
const CREDENTIALS: [AttributeId; 8] = [
    known::USER_NAME,
    known::USER_PASSWORD,
    known::CHAP_PASSWORD,
    known::CHAP_CHALLENGE,
    known::EAP_MESSAGE,
    known::MS_CHAP_CHALLENGE,
    known::MS_CHAP_RESPONSE,
    known::MS_CHAP2_RESPONSE,
];

/// The credentials among the AVPs, each at most once.
pub fn decode(mut rest: &[u8]) -> Result<PairList, Malformed> {
    let mut pairs = PairList::new();
    while !rest.is_empty() {
        let (&[a, b, c, d, flags, high, middle, low], _) =
            rest.split_first_chunk().ok_or(Malformed::WrongAvpLength)?;
        let (code, length) = (
            u32::from_be_bytes([a, b, c, d]),
            u32::from_be_bytes([0, high, middle, low]) as usize,
        );
        let mut value = rest.get(8..length).ok_or(Malformed::WrongAvpLength)?;
        let mut id = AttributeId::standard(code);
        if flags & VENDOR_SPECIFIC != 0 {
            let (vendor, after) = value.split_first_chunk().ok_or(Malformed::WrongAvpLength)?;
            value = after;
            if *vendor != [0; 4] {
                id = AttributeId::vendor_specific(u32::from_be_bytes(*vendor), code);
            }
        }
        // Some devices leave out the padding after the last one.
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        if CREDENTIALS.contains(&id) {
            add(id, value, &mut pairs)?;
        } else if flags & MANDATORY != 0 {
            return Err(Malformed::UnsupportedAvp);
        }
    }
    Ok(pairs)
}

fn add(id: AttributeId, mut value: &[u8], pairs: &mut PairList) -> Result<(), Malformed> {
    // Section 11.2.5: a password is padded with NULs.
    while id == known::USER_PASSWORD
        && let [unpadded @ .., 0] = value
    {
        value = unpadded;
    }
    match pairs.iter_mut().find(|pair| pair.id == id) {
        // Section 11.2.1 has it in one piece, but devices that think in RADIUS split it.
        Some(message) if id == known::EAP_MESSAGE => message.value.extend_from_slice(value),
        Some(_) => return Err(Malformed::DuplicateAvp),
        None if id != known::EAP_MESSAGE && value.len() > 253 => {
            return Err(Malformed::AvpTooLong);
        }
        None => pairs.push(Pair::new(id, value)),
    }
    Ok(())
}

pub fn encode<'a>(pairs: impl IntoIterator<Item = &'a Pair>) -> Vec<u8> {
    let mut out = Vec::new();
    for Pair { id, value, .. } in pairs {
        let vendor = (id.vendor() != 0).then(|| id.vendor().to_be_bytes());
        let (flags, header) = if vendor.is_some() {
            (MANDATORY | VENDOR_SPECIFIC, 12)
        } else {
            (MANDATORY, 8)
        };
        out.extend(id.number().to_be_bytes());
        out.push(flags);
        out.extend(&((header + value.len()) as u32).to_be_bytes()[1..]);
        out.extend(vendor.into_iter().flatten());
        out.extend_from_slice(value);
        out.resize(out.len().next_multiple_of(4), 0);
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_survive_a_round_trip() {
        let pairs = [
            Pair::new(known::USER_NAME, "bob"),
            Pair::new(known::MS_CHAP_CHALLENGE, [7; 16]),
            Pair::new(known::EAP_MESSAGE, [1; 999]),
        ];
        assert_eq!(decode(&encode(&pairs)).unwrap()[..], pairs);
    }

    #[test]
    fn a_device_cannot_speak_for_the_nas_or_the_server() {
        for id in [
            known::CALLING_STATION_ID,
            known::AUTH_TYPE,
            known::CLEARTEXT_PASSWORD,
        ] {
            let mut bytes = encode(&[Pair::new(id, "mine")]);
            assert!(decode(&bytes).is_err());
            bytes[4] = 0;
            assert!(decode(&bytes).unwrap().is_empty());
        }
        let twice = [
            Pair::new(known::USER_NAME, "bob"),
            Pair::new(known::USER_NAME, "admin"),
        ];
        assert!(decode(&encode(&twice)).is_err());
    }
}
