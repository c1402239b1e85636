//! The arithmetic of CHAP, which EAP-MD5 shares (RFC 3748 section 5.4).

use radgate_radius::{md5, same_octets};

/// The response that a peer who knows the password gives (RFC 1994 section 4.1).
#[inline]
pub fn respond(identifier: u8, password: &[u8], challenge: &[u8]) -> [u8; 16] {
    md5(&[&[identifier], password, challenge])
}

/// Checks a response in constant time.
#[inline]
pub fn verify(identifier: u8, password: &[u8], challenge: &[u8], response: &[u8]) -> bool {
    same_octets(&respond(identifier, password, challenge), response)
}
