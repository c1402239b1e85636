//! What records are made of: their keys, their values and their times.

use std::time::{Duration, SystemTime};

use data_encoding::BASE64URL_NOPAD;
use sha2::{Digest as _, Sha256};

/// The store holds digests in place of names, so its entries have one size whatever a NAS sends.
pub type Digest = [u8; 16];

/// A time since 1970, or a span of time.
pub type Millis = i64;

/// What is to become of a record.
pub enum Change {
    Keep,
    Write { value: Vec<u8>, keep_until: Millis },
}

pub fn digest(parts: &[&[u8]]) -> Digest {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update((part.len() as u64).to_be_bytes());
        hash.update(part);
    }
    let hash = hash.finalize();
    std::array::from_fn(|index| hash[index])
}

/// Half a digest: enough to tell apart the NASes of one network, or the sessions of one user.
pub fn tag(parts: &[&[u8]]) -> i64 {
    u128::from_be_bytes(digest(parts)) as i64
}

/// The key of a record. `kind` tells someone who looks into the store what it is.
pub fn key(kind: &str, parts: &[&[u8]]) -> String {
    format!("{kind}:{}", BASE64URL_NOPAD.encode(&digest(parts)))
}

/// A record's value as the numbers that it is made of.
pub fn unpack(value: &[u8]) -> Vec<i64> {
    let (numbers, _) = value.as_chunks();
    numbers.iter().copied().map(i64::from_be_bytes).collect()
}

impl Change {
    pub fn write(numbers: &[i64], keep_until: Millis) -> Self {
        let value = numbers
            .iter()
            .flat_map(|number| number.to_be_bytes())
            .collect();
        Self::Write { value, keep_until }
    }
}

pub fn now() -> Millis {
    millis(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

pub fn millis(duration: Duration) -> Millis {
    Millis::try_from(duration.as_millis()).unwrap_or(Millis::MAX)
}
