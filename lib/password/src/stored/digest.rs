//! The forms that take one pass of a hash function, which is quick enough for a packet thread.

use md5::{Digest, Md5};
use radgate_radius::same_octets;
use sha1::Sha1;
use sha2::{Sha224, Sha256, Sha384, Sha512};

use super::{Form, encoding};
use crate::mschap::{NtHash, lm_hash};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Algorithm {
    Md5,
    Sha1,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

const SHA2: [Algorithm; 4] = [
    Algorithm::Sha224,
    Algorithm::Sha256,
    Algorithm::Sha384,
    Algorithm::Sha512,
];

/// `None` if `stored` is not a digest of this form.
pub(super) fn matches(form: Form, stored: &[u8], password: &[u8]) -> Option<bool> {
    let same_as = |digest: &[u8]| {
        let stored = encoding::decode(stored, digest.len());
        (stored.len() == digest.len()).then(|| same_octets(&stored, digest))
    };
    match form {
        Form::Nt => same_as(&NtHash::of(password).0),
        Form::Lm => lm_hash(password).map_or(Some(false), |hash| same_as(&hash)),
        Form::Md5 => same_as(&Algorithm::Md5.digest(password, b"")),
        Form::Sha1 => same_as(&Algorithm::Sha1.digest(password, b"")),
        Form::Sha2 => {
            let stored = encoding::decode(stored, Algorithm::Sha224.length());
            let algorithm = SHA2.iter().find(|sha| sha.length() == stored.len())?;
            Some(same_octets(&stored, &algorithm.digest(password, b"")))
        }
        Form::Salted(algorithm) => {
            let stored = encoding::decode(stored, algorithm.length());
            let (digest, salt) = stored.split_at_checked(algorithm.length())?;
            (!salt.is_empty()).then(|| same_octets(digest, &algorithm.digest(password, salt)))
        }
        Form::Cleartext | Form::Crypt | Form::Pbkdf2 => None,
    }
}

impl Algorithm {
    pub(super) fn length(self) -> usize {
        match self {
            Self::Md5 => 16,
            Self::Sha1 => 20,
            Self::Sha224 => 28,
            Self::Sha256 => 32,
            Self::Sha384 => 48,
            Self::Sha512 => 64,
        }
    }

    fn digest(self, password: &[u8], salt: &[u8]) -> Vec<u8> {
        fn digest<D: Digest>(password: &[u8], salt: &[u8]) -> Vec<u8> {
            let hash = D::new().chain_update(password).chain_update(salt);
            hash.finalize().to_vec()
        }
        match self {
            Self::Md5 => digest::<Md5>(password, salt),
            Self::Sha1 => digest::<Sha1>(password, salt),
            Self::Sha224 => digest::<Sha224>(password, salt),
            Self::Sha256 => digest::<Sha256>(password, salt),
            Self::Sha384 => digest::<Sha384>(password, salt),
            Self::Sha512 => digest::<Sha512>(password, salt),
        }
    }
}
