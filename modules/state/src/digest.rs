//! The store holds digests in place of names, so its entries have one size whatever a NAS sends.

use data_encoding::BASE64URL_NOPAD;
use sha2::{Digest as _, Sha256};

pub(crate) type Digest = [u8; 16];

pub(crate) fn digest(parts: &[&[u8]]) -> Digest {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update((part.len() as u64).to_be_bytes());
        hash.update(part);
    }
    let hash = hash.finalize();
    std::array::from_fn(|index| hash[index])
}

/// Half a digest: enough to tell apart the NASes of one network, or the sessions of one user.
pub(crate) fn tag(parts: &[&[u8]]) -> i64 {
    u128::from_be_bytes(digest(parts)) as i64
}

/// The key of a record. `kind` tells someone who looks into the store what it is.
pub(crate) fn key(kind: &str, parts: &[&[u8]]) -> String {
    format!("{kind}:{}", BASE64URL_NOPAD.encode(&digest(parts)))
}
