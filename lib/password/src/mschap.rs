//! The arithmetic of MS-CHAP versions 1 and 2 and of their MPPE keys (RFC 2433, RFC 2759 and
//! RFC 3079).

use data_encoding::HEXUPPER;
use des::Des;
use des::cipher::{BlockCipherEncrypt, KeyInit};
use md4::{Digest, Md4};
use radgate_radius::same_octets;
use sha1::Sha1;

pub type NtResponse = [u8; 24];

/// NtPasswordHash. It is enough to log in with MS-CHAP, so it has no `Debug`.
#[derive(Clone, Copy)]
pub struct NtHash(pub [u8; 16]);

/// The hash of the NT hash. All that follows a right response derives from it, and it is what a
/// domain controller hands back (`NT_KEY` from ntlm_auth).
#[derive(Clone, Copy)]
pub struct SessionKey(pub [u8; 16]);

/// The 128-bit keys, named from the server's side as MS-MPPE-Send-Key and MS-MPPE-Recv-Key are.
pub struct MppeKeys {
    pub send: [u8; 16],
    pub receive: [u8; 16],
}

impl NtHash {
    /// RFC 2759 section 8.3. A password that is not UTF-8 is taken as Latin-1.
    pub fn of(password: &[u8]) -> Self {
        let mut hash = Md4::new();
        let add = |unit: u16| hash.update(unit.to_le_bytes());
        match str::from_utf8(password) {
            Ok(text) => text.encode_utf16().for_each(add),
            Err(_) => password.iter().copied().map(u16::from).for_each(add),
        }
        Self(hash.finalize().into())
    }

    pub(crate) fn is_of_empty_password(&self) -> bool {
        same_octets(&self.0, &Self::of(b"").0)
    }

    /// RFC 2759 section 8.5. Version 1 answers the challenge itself, and version 2 its
    /// [`challenge_hash`].
    pub fn respond(&self, challenge: &[u8; 8]) -> NtResponse {
        let mut keys = [0; 21];
        keys[..16].copy_from_slice(&self.0);
        let mut response = [0; 24];
        for (block, key) in response.chunks_mut(8).zip(keys.as_chunks().0) {
            block.copy_from_slice(&des_encrypt(challenge, key));
        }
        response
    }

    /// Checks a response in constant time.
    pub fn verify(&self, challenge: &[u8; 8], response: &NtResponse) -> Option<SessionKey> {
        same_octets(&self.respond(challenge), response).then(|| self.session_key())
    }

    /// RFC 2759 section 8.4.
    pub fn session_key(&self) -> SessionKey {
        SessionKey(Md4::digest(self.0).into())
    }
}

impl SessionKey {
    /// `S=` and 40 hex digits, which prove the server to the peer (RFC 2759 section 8.7).
    pub fn authenticator_response(&self, challenge: &[u8; 8], response: &NtResponse) -> String {
        let first: [u8; 20] = sha1(&[
            &self.0,
            response,
            b"Magic server to client signing constant",
        ]);
        let second: [u8; 20] = sha1(&[
            &first,
            challenge,
            b"Pad to make it do more than one iteration",
        ]);
        format!("S={}", HEXUPPER.encode(&second))
    }

    /// The keys of version 2 (RFC 3079 section 3.4).
    pub fn mppe_keys(&self, response: &NtResponse) -> MppeKeys {
        let master: [u8; 16] = sha1(&[&self.0, response, b"This is the MPPE Master Key"]);
        let key = |magic: &[u8]| sha1(&[&master, &[0; 40], magic, &[0xf2; 40]]);
        MppeKeys {
            send: key(b"On the client side, this is the receive key; \
                        on the server side, it is the send key."),
            receive: key(b"On the client side, this is the send key; \
                           on the server side, it is the receive key."),
        }
    }

    /// MS-CHAP-MPPE-Keys, for version 1 (RFC 2548 section 2.4.1). The LM key is left as zeros,
    /// because it gives away most of the password. Where the RFC says NT hash, devices expect the
    /// hash of it (RFC 3079 section 2.4).
    pub fn version_1_keys(&self) -> [u8; 24] {
        let mut keys = [0; 24];
        keys[8..].copy_from_slice(&self.0);
        keys
    }
}

/// RFC 2759 section 8.2. `name` is the user's name without any `DOMAIN\`.
pub fn challenge_hash(peer: &[u8; 16], authenticator: &[u8; 16], name: &[u8]) -> [u8; 8] {
    sha1(&[peer, authenticator, name])
}

/// `user` from `DOMAIN\user`. A `@realm` stays, since peers hash it.
pub fn without_domain(name: &[u8]) -> &[u8] {
    let separator = name.iter().position(|&octet| octet == b'\\');
    separator.map_or(name, |at| &name[at + 1..])
}

/// RFC 2433 section A.2. A password of over 14 octets has no LM hash.
pub(crate) fn lm_hash(password: &[u8]) -> Option<[u8; 16]> {
    let mut keys = [0; 14];
    keys.get_mut(..password.len())?.copy_from_slice(password);
    keys.make_ascii_uppercase();
    let mut hash = [0; 16];
    for (block, key) in hash.chunks_mut(8).zip(keys.as_chunks().0) {
        block.copy_from_slice(&des_encrypt(b"KGS!@#$%", key));
    }
    Some(hash)
}

/// RFC 2759 section 8.6: each octet of the DES key takes seven bits, and the eighth is ignored.
fn des_encrypt(clear: &[u8; 8], key: &[u8; 7]) -> [u8; 8] {
    let bits = key
        .iter()
        .fold(0, |bits, &octet| bits << 8 | u64::from(octet));
    let key: [u8; 8] = std::array::from_fn(|index| ((bits >> (49 - 7 * index)) << 1) as u8);
    let mut block = (*clear).into();
    Des::new(&key.into()).encrypt_block(&mut block);
    block.into()
}

/// The first `N` octets of the SHA-1 of the parts.
fn sha1<const N: usize>(parts: &[&[u8]]) -> [u8; N] {
    let mut hash = Sha1::new();
    for part in parts {
        hash.update(part);
    }
    let digest = hash.finalize();
    std::array::from_fn(|index| digest[index])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hex<const N: usize>(text: &str) -> [u8; N] {
        HEXUPPER
            .decode(text.as_bytes())
            .unwrap()
            .try_into()
            .unwrap()
    }

    #[test]
    fn version_1_follows_rfc_2433_section_b_2() {
        let hash = NtHash::of(b"MyPw");
        assert_eq!(hash.0, hex("FC156AF7EDCD6C0EDDE3337D427F4EAC"));
        assert_eq!(
            hash.respond(&hex("102DB5DF085D3041")),
            hex("4E9D3C8F9CFD385D5BF4D3246791956CA4C351AB409A3D61")
        );
    }

    #[test]
    fn version_2_follows_rfc_2759_section_9_2_and_rfc_3079_section_3_5_3() {
        let challenge = challenge_hash(
            &hex("21402324255E262A28295F2B3A337C7E"),
            &hex("5B5D7C7D7B3F2F3E3C2C602132262628"),
            without_domain(b"EXAMPLE\\User"),
        );
        let response = hex("82309ECD8D708B5EA08FAA3981CD83544233114A3D85D6DF");
        assert!(
            NtHash::of(b"clientpass")
                .verify(&challenge, &response)
                .is_none()
        );
        let key = NtHash::of(b"clientPass")
            .verify(&challenge, &response)
            .unwrap();
        assert_eq!(
            key.authenticator_response(&challenge, &response),
            "S=407A5589115FD0D6209F510FE9C04566932CDA56"
        );
        assert_eq!(
            key.mppe_keys(&response).send,
            hex("8B7CDC149B993A1BA118CB153F56DCCB")
        );
    }

    #[test]
    fn utf_8_and_latin_1_spellings_have_one_hash() {
        assert_eq!(NtHash::of("café".as_bytes()).0, NtHash::of(b"caf\xe9").0);
    }
}
