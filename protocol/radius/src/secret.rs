use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};

/// The secret that two RADIUS peers share, with its HMAC key schedule worked out once.
#[derive(Clone)]
pub struct SharedSecret {
    octets: Box<[u8]>,
    keyed_hmac: Hmac<Md5>,
}

impl SharedSecret {
    pub fn new(octets: &[u8]) -> Self {
        Self {
            octets: octets.into(),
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
