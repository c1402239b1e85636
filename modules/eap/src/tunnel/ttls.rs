//! The inner login of EAP-TTLS (RFC 5281 section 11).

use radgate_radius::{PairList, known, same_octets};

use super::Session;
use crate::protocol::avp;

/// The credentials in one message from the device.
pub(super) fn credentials(data: &[u8], session: &Session) -> Result<PairList, String> {
    let pairs = avp::decode(data).map_err(|error| error.to_string())?;
    let proofs = [
        known::USER_PASSWORD,
        known::CHAP_PASSWORD,
        known::MS_CHAP_RESPONSE,
        known::MS_CHAP2_RESPONSE,
        known::EAP_MESSAGE,
    ];
    if proofs.into_iter().filter(|id| pairs.has(*id)).count() != 1 {
        return Err("the device must send exactly one kind of credentials in the tunnel".into());
    }
    // Section 11.1: the challenge and the identifier come from this tunnel, or a response that was
    // overheard elsewhere would do.
    for (response, challenge, length) in [
        (known::CHAP_PASSWORD, known::CHAP_CHALLENGE, 16),
        (known::MS_CHAP_RESPONSE, known::MS_CHAP_CHALLENGE, 8),
        (known::MS_CHAP2_RESPONSE, known::MS_CHAP_CHALLENGE, 16),
    ] {
        let Some(response) = pairs.value(response) else {
            continue;
        };
        let mut expected = vec![0; length + 1];
        session.export(&mut expected, "ttls challenge", None)?;
        let given = [
            pairs.value(challenge).unwrap_or_default(),
            response.get(..1).unwrap_or_default(),
        ];
        if !same_octets(&given.concat(), &expected) {
            return Err("the device answered a challenge that is not this tunnel's".into());
        }
    }
    Ok(pairs)
}
