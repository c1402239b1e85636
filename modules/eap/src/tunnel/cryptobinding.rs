//! PEAP's proof that the tunnel and the inner login have the same two ends (MS-PEAP section
//! 3.1.5.5). RFC 9427 changes only where the tunnel key comes from under TLS 1.3.

use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::sign::Signer;
use radgate_radius::{PairList, known, same_octets};

use crate::protocol::peap::{self, CRYPTOBINDING_TLV};
use crate::protocol::{IDENTITY, Method, NAK};

const REQUEST: u8 = 0;
const RESPONSE: u8 = 1;
const MAC_LENGTH: usize = 20;
const IPMK_LENGTH: usize = 40;
/// The Intermediate PEAP MAC Key, and then the Compound MAC Key.
const KEYS_LENGTH: usize = IPMK_LENGTH + MAC_LENGTH;
const INNER_KEY_LENGTH: usize = 32;

/// The key `cryptobinding`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cryptobinding {
    Optional,
    Required,
    Off,
}

/// What both ends derive from the tunnel and from the inner method.
pub(super) struct CompoundKeys([u8; KEYS_LENGTH]);

#[derive(Debug, thiserror::Error)]
pub(super) enum BindingError {
    #[error("the device's cryptobinding is malformed")]
    Malformed,
    #[error("the device's cryptobinding is wrong: someone may be relaying its login")]
    WrongMac,
    #[error("the device does not use cryptobinding, which is required")]
    Unused,
    #[error("cryptobinding is required, but the inner login's accept has no MPPE keys")]
    NoInnerKey,
    #[error("cannot derive the keys for cryptobinding: {0}")]
    OpenSsl(#[from] ErrorStack),
}

impl Cryptobinding {
    pub(crate) const NAMES: [(&str, Self); 3] = [
        ("optional", Self::Optional),
        ("required", Self::Required),
        ("off", Self::Off),
    ];
}

impl CompoundKeys {
    /// For a resumed session that skips the inner login.
    pub(super) fn of_fast_reconnect(tunnel_key: &[u8; 64]) -> Self {
        Self(std::array::from_fn(|index| tunnel_key[index]))
    }

    /// `inner_type` is the EAP type of the device's last inner response. `None` says that this
    /// method has a key which the accept lacks, as when a home server keeps it back.
    pub(super) fn of_inner_login(
        tunnel_key: &[u8; 64],
        inner_type: u8,
        accept: &PairList,
    ) -> Result<Option<Self>, BindingError> {
        let Some(inner_key) = inner_session_key(inner_type, accept) else {
            return Ok(None);
        };
        let seed = [&b"Inner Methods Compound Keys"[..], &inner_key].concat();
        Ok(Some(Self(prf_plus(&tunnel_key[..IPMK_LENGTH], &seed)?)))
    }

    /// The value of our Cryptobinding TLV.
    pub(super) fn request(&self) -> Result<Vec<u8>, BindingError> {
        self.value(REQUEST, rand::random())
    }

    /// Checks the device's TLV, and gives the master session key that replaces the tunnel's own.
    pub(super) fn verify(&self, response: &peap::Tlv) -> Result<[u8; 64], BindingError> {
        // Without the test of the subtype, our own request would pass for the device's response.
        let Some((signed @ [_, 0, 0, RESPONSE, nonce @ ..], mac)) =
            response.value.split_last_chunk::<MAC_LENGTH>()
        else {
            return Err(BindingError::Malformed);
        };
        if nonce.len() != 32 {
            return Err(BindingError::Malformed);
        }
        if !same_octets(mac, &self.compound_mac(response.header, signed)?) {
            return Err(BindingError::WrongMac);
        }
        let seed = b"Session Key Generating Function\0";
        Ok(prf_plus(&self.0[..IPMK_LENGTH], seed)?)
    }

    fn value(&self, subtype: u8, nonce: [u8; 32]) -> Result<Vec<u8>, BindingError> {
        // A reserved octet, our version of PEAP and the device's.
        let mut value = [&[0, 0, 0, subtype][..], &nonce].concat();
        let header = peap::tlv_header(CRYPTOBINDING_TLV, value.len() + MAC_LENGTH);
        value.extend(self.compound_mac(header, &value)?);
        Ok(value)
    }

    fn compound_mac(&self, header: [u8; 4], signed: &[u8]) -> Result<Vec<u8>, ErrorStack> {
        let parts = [&header, signed, &[0; MAC_LENGTH], &[Method::Peap as u8]];
        hmac_sha1(&self.0[IPMK_LENGTH..], &parts)
    }
}

/// Zeros stand in for the key of a method that makes none.
fn inner_session_key(inner_type: u8, accept: &PairList) -> Option<Vec<u8>> {
    let keyless = [IDENTITY, NAK, Method::Md5 as u8, Method::Gtc as u8];
    let mut key = Vec::new();
    if !keyless.contains(&inner_type) {
        key.extend(accept.value(known::MS_MPPE_RECV_KEY)?);
        key.extend(accept.value(known::MS_MPPE_SEND_KEY)?);
    }
    key.resize(INNER_KEY_LENGTH, 0);
    Some(key)
}

fn prf_plus<const LENGTH: usize>(key: &[u8], seed: &[u8]) -> Result<[u8; LENGTH], ErrorStack> {
    let (mut output, mut block) = ([0; LENGTH], Vec::new());
    for (chunk, number) in output.chunks_mut(MAC_LENGTH).zip(1..) {
        block = hmac_sha1(key, &[&block, seed, &[number, 0, 0]])?;
        chunk.copy_from_slice(&block[..chunk.len()]);
    }
    Ok(output)
}

fn hmac_sha1(key: &[u8], parts: &[&[u8]]) -> Result<Vec<u8>, ErrorStack> {
    let key = PKey::hmac(key)?;
    Signer::new(MessageDigest::sha1(), &key)?.sign_oneshot_to_vec(&parts.concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verify(keys: &CompoundKeys, value: &[u8]) -> Result<[u8; 64], BindingError> {
        let header = peap::tlv_header(CRYPTOBINDING_TLV, value.len());
        keys.verify(&peap::Tlv { header, value })
    }

    #[test]
    fn only_a_whole_response_under_the_same_keys_passes() -> Result<(), BindingError> {
        let keys = CompoundKeys::of_fast_reconnect(&[7; 64]);
        let response = keys.value(RESPONSE, [1; 32])?;
        verify(&keys, &response)?;

        for position in 0..response.len() {
            let mut changed = response.clone();
            changed[position] ^= 1;
            assert!(verify(&keys, &changed).is_err(), "octet {position}");
            assert!(verify(&keys, &response[..position]).is_err());
        }
        let reflected = verify(&keys, &keys.request()?);
        assert!(matches!(reflected, Err(BindingError::Malformed)));
        let of_another_tunnel = CompoundKeys::of_fast_reconnect(&[8; 64]);
        let relayed = verify(&of_another_tunnel, &response);
        assert!(matches!(relayed, Err(BindingError::WrongMac)));
        Ok(())
    }
}
