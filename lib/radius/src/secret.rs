use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};

use crate::batch::lanes::{BLOCK, INITIAL_STATE, State};

/// The secret that two RADIUS peers share, with its HMAC key schedule worked out once.
#[derive(Clone)]
pub struct SharedSecret {
    octets: Box<[u8]>,
    keyed_hmac: Hmac<Md5>,
    /// The same schedule as bare MD5 states, for hashing in lanes.
    pub(crate) inner_state: State,
    pub(crate) outer_state: State,
}

impl SharedSecret {
    pub fn new(octets: &[u8]) -> Self {
        Self {
            octets: octets.into(),
            inner_state: state_after_key(octets, 0x36),
            outer_state: state_after_key(octets, 0x5c),
            keyed_hmac: Hmac::new_from_slice(octets).expect("HMAC takes a key of any length"),
        }
    }

    pub fn expose(&self) -> &[u8] {
        &self.octets
    }

    /// HMAC-MD5 of the parts, one after another.
    pub(crate) fn hmac(&self, parts: &[&[u8]]) -> [u8; 16] {
        let mut hmac = self.keyed_hmac.clone();
        for part in parts {
            hmac.update(part);
        }
        hmac.finalize().into_bytes().into()
    }
}

/// RFC 2104 section 2: the state after the first block, which is the key mixed with `pad`.
fn state_after_key(key: &[u8], pad: u8) -> State {
    let hashed = md5(&[key]);
    let key = if key.len() > BLOCK { &hashed } else { key };
    let mut block = [pad; BLOCK];
    for (octet, key_octet) in block.iter_mut().zip(key) {
        *octet ^= key_octet;
    }
    let mut state = INITIAL_STATE;
    md5::block_api::compress(&mut state, &[block]);
    state
}

/// MD5 of the parts, one after another.
pub fn md5(parts: &[&[u8]]) -> [u8; 16] {
    let mut hash = Md5::new();
    for part in parts {
        hash.update(part);
    }
    hash.finalize().into()
}

impl PartialEq for SharedSecret {
    fn eq(&self, other: &Self) -> bool {
        same_octets(&self.octets, &other.octets)
    }
}

impl fmt::Debug for SharedSecret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("SharedSecret(..)")
    }
}

/// Compares in a time that depends on the lengths only.
pub fn same_octets(left: &[u8], right: &[u8]) -> bool {
    constant_time_eq::constant_time_eq(left, right)
}
