//! One-time codes: the arithmetic of RFC 6238 and RFC 4226.

use std::sync::LazyLock;

use data_encoding::{BASE32_NOPAD, Encoding};
use hmac::{Hmac, KeyInit, Mac};
use radgate_radius::same_octets;

#[derive(Clone, Copy)]
pub enum Algorithm {
    Sha1,
    Sha256,
    Sha512,
}

pub struct Scheme {
    pub algorithm: Algorithm,
    pub digits: usize,
    /// The seconds in one step.
    pub period: i64,
    /// How many steps a token's clock may be ahead or behind.
    pub drift: i64,
}

/// Base32 as people copy it: in either case, in groups, padded or not.
pub fn decode_secret(text: &[u8]) -> Option<Vec<u8>> {
    static LENIENT: LazyLock<Encoding> = LazyLock::new(|| {
        let mut specification = BASE32_NOPAD.specification();
        specification.ignore.push_str(" -=\t\r\n");
        specification.check_trailing_bits = false;
        specification.encoding().expect("a fixed specification")
    });
    let secret = LENIENT.decode(&text.to_ascii_uppercase()).ok()?;
    (!secret.is_empty()).then_some(secret)
}

/// Checks a code as authenticator apps make it, against a secret in Base32. It gives the second at
/// which the code's step starts.
pub fn verify_app_code(secret: &str, offered: &str, now: i64) -> Option<i64> {
    let scheme = Scheme {
        algorithm: Algorithm::Sha1,
        digits: 6,
        period: 30,
        drift: 1,
    };
    scheme.verify(&decode_secret(secret.as_bytes())?, offered.as_bytes(), now)
}

impl Scheme {
    /// The second at which the step of this code starts, if the code is good at `now`.
    pub fn verify(&self, secret: &[u8], offered: &[u8], now: i64) -> Option<i64> {
        let current = now / self.period;
        (current - self.drift..=current + self.drift)
            .filter(|step| same_octets(self.code(secret, *step).as_bytes(), offered))
            .max()
            .map(|step| step * self.period)
    }

    /// RFC 4226 section 5.3.
    fn code(&self, secret: &[u8], step: i64) -> String {
        let hash = match self.algorithm {
            Algorithm::Sha1 => sign::<Hmac<sha1::Sha1>>(secret, step),
            Algorithm::Sha256 => sign::<Hmac<sha2::Sha256>>(secret, step),
            Algorithm::Sha512 => sign::<Hmac<sha2::Sha512>>(secret, step),
        };
        let offset = usize::from(hash[hash.len() - 1] & 0xf);
        let number = u32::from_be_bytes(std::array::from_fn(|index| hash[offset + index]));
        let code = (number & 0x7fff_ffff) % 10_u32.pow(self.digits as u32);
        format!("{code:0width$}", width = self.digits)
    }
}

fn sign<M: Mac + KeyInit>(secret: &[u8], step: i64) -> Vec<u8> {
    let mac = M::new_from_slice(secret).expect("HMAC takes a key of any length");
    mac.chain_update(step.to_be_bytes())
        .finalize()
        .into_bytes()
        .to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scheme(algorithm: Algorithm) -> Scheme {
        Scheme {
            algorithm,
            digits: 8,
            period: 30,
            drift: 1,
        }
    }

    fn seed(length: usize) -> Vec<u8> {
        b"1234567890".iter().copied().cycle().take(length).collect()
    }

    #[test]
    fn codes_are_those_of_rfc_6238_appendix_b() {
        for (time, sha1, sha256, sha512) in [
            (59, "94287082", "46119246", "90693936"),
            (1_111_111_109, "07081804", "68084774", "25091201"),
            (20_000_000_000, "65353130", "77737706", "47863826"),
        ] {
            assert_eq!(scheme(Algorithm::Sha1).code(&seed(20), time / 30), sha1);
            assert_eq!(scheme(Algorithm::Sha256).code(&seed(32), time / 30), sha256);
            assert_eq!(scheme(Algorithm::Sha512).code(&seed(64), time / 30), sha512);
        }
    }

    #[test]
    fn a_code_is_good_for_one_step_either_side() {
        let start = 1_111_111_080;
        let at = |offset| scheme(Algorithm::Sha1).verify(&seed(20), b"07081804", start + offset);
        assert_eq!(
            [-31, -30, 59, 60].map(at),
            [None, Some(start), Some(start), None]
        );
    }

    #[test]
    fn a_secret_may_be_written_loosely_but_must_be_base32() {
        assert_eq!(
            decode_secret(b"mzxw 6ytb-OI======"),
            Some(b"foobar".to_vec())
        );
        assert_eq!(decode_secret(b"MZXW6YT1"), None);
        assert_eq!(decode_secret(b"= ="), None);
    }
}
