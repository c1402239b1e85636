//! PBKDF2 (RFC 8018 section 5.2), in the notations of Crypt::PBKDF2, passlib and OpenLDAP.

use pbkdf2::pbkdf2_hmac;
use radgate_radius::same_octets;
use sha1::Sha1;
use sha2::{Sha224, Sha256, Sha384, Sha512};
use sha3::{Sha3_224, Sha3_256, Sha3_384, Sha3_512};

use super::encoding::base64;
use super::error::{Unusable, limit_cost};

/// What messages call this form.
pub(super) const NAME: &str = "a PBKDF2 hash";

const MAX_ITERATIONS: u64 = 10_000_000;

/// From a password, a salt and a number of iterations to a key.
type Derive = fn(&[u8], &[u8], u32, &mut [u8]);

struct Hash {
    derive: Derive,
    iterations: u32,
    salt: Vec<u8>,
    key: Vec<u8>,
}

pub(super) fn matches(stored: &[u8], password: &[u8]) -> Result<bool, Unusable> {
    let hash = parse(stored).ok_or(Unusable::Malformed(NAME))?;
    limit_cost(hash.iterations.into(), MAX_ITERATIONS, "PBKDF2 iterations")?;
    let mut key = vec![0; hash.key.len()];
    (hash.derive)(password, &hash.salt, hash.iterations, &mut key);
    Ok(same_octets(&key, &hash.key))
}

fn parse(stored: &[u8]) -> Option<Hash> {
    let text = str::from_utf8(stored.trim_ascii_end()).ok()?;
    let text = strip_prefix(text, "{X-PBKDF2}").unwrap_or(text);
    let (name, rest, iterations_in_base64) = if let Some(rest) = text.strip_prefix("$PBKDF2$") {
        // $PBKDF2$HMACSHA2+256:1000:salt$key
        let (name, rest) = rest.split_once(':')?;
        (name, rest, false)
    } else if let Some(rest) = text.strip_prefix(['$', '{']) {
        // $pbkdf2-sha256$1000$salt$key and {PBKDF2-SHA256}1000$salt$key
        let (name, rest) = rest.split_once(['$', '}'])?;
        (name, rest, false)
    } else {
        // HMACSHA2+256:AAAD6A:salt:key
        let (name, rest) = text.split_once(':')?;
        (name, rest, true)
    };
    let [iterations, salt, key] = rest.split([':', '$']).collect::<Vec<_>>()[..] else {
        return None;
    };
    let iterations = if iterations_in_base64 {
        u32::from_be_bytes(base64(iterations.as_bytes())?.try_into().ok()?)
    } else {
        iterations.parse().ok()?
    };
    let (derive, length) = algorithm(name)?;
    let hash = Hash {
        derive,
        iterations: iterations.max(1),
        // Without a salt, equal passwords have equal keys. FreeRADIUS refuses that too.
        salt: base64(salt.as_bytes()).filter(|salt| !salt.is_empty())?,
        key: base64(key.as_bytes())?,
    };
    // A key that a narrow column has cut short would match more than one password.
    (hash.key.len() == length).then_some(hash)
}

/// The function of that name, and the length of its key.
fn algorithm(name: &str) -> Option<(Derive, usize)> {
    // Crypt::PBKDF2 writes both `HMACSHA2+256` and `HMACSHA2{256}`.
    let name = name.trim_end_matches('}').replace('{', "+");
    Some(match name.to_ascii_lowercase().as_str() {
        "hmacsha1" | "pbkdf2" | "pbkdf2-sha1" => (pbkdf2_hmac::<Sha1>, 20),
        "hmacsha2+224" => (pbkdf2_hmac::<Sha224>, 28),
        "hmacsha2+256" | "pbkdf2-sha256" => (pbkdf2_hmac::<Sha256>, 32),
        "hmacsha2+384" => (pbkdf2_hmac::<Sha384>, 48),
        "hmacsha2+512" | "pbkdf2-sha512" => (pbkdf2_hmac::<Sha512>, 64),
        "hmacsha3+224" => (pbkdf2_hmac::<Sha3_224>, 28),
        "hmacsha3+256" => (pbkdf2_hmac::<Sha3_256>, 32),
        "hmacsha3+384" => (pbkdf2_hmac::<Sha3_384>, 48),
        "hmacsha3+512" => (pbkdf2_hmac::<Sha3_512>, 64),
        _ => return None,
    })
}

fn strip_prefix<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}
