//! Crypt-Password: the hashes of crypt(5), and Argon2 in the PHC string format.
//!
//! Each scheme's digest must have its full length. A library may compare only as many octets as
//! are stored, and a hash that a narrow column has cut short would then match other passwords.

use std::sync::LazyLock;

use argon2::password_hash::{self, PasswordVerifier};
use data_encoding::{BitOrder, Encoding, Specification};
use radgate_radius::same_octets;
use sha_crypt::{Params, sha256_crypt, sha512_crypt};
use yescrypt::Yescrypt;

use super::error::{Unusable, limit_cost};

/// What messages call this form.
pub(super) const NAME: &str = "a crypt hash";

const MAX_BCRYPT_COST: u64 = 16;
const MAX_MEMORY_MIB: u64 = 256;
/// The memory times the number of passes over it.
const MAX_WORK_MIB: u64 = 4096;
const MAX_YESCRYPT_LANES: u64 = 16;
const MIN_ARGON2_LENGTH: usize = 16;
const MAX_SHA_CRYPT_ROUNDS: u64 = 5_000_000;

static CRYPT_BASE64: LazyLock<Encoding> = LazyLock::new(|| {
    let mut specification = Specification::new();
    specification.symbols =
        "./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz".into();
    specification.bit_order = BitOrder::LeastSignificantFirst;
    specification
        .encoding()
        .expect("there are 64 distinct symbols")
});

pub(super) fn matches(stored: &[u8], password: &[u8]) -> Result<bool, Unusable> {
    let hash = str::from_utf8(stored.trim_ascii_end()).map_err(|_| malformed())?;
    // shadow(5) marks an account that cannot log in this way.
    if hash.starts_with(['!', '*']) {
        return Err(Unusable::Locked);
    }
    match hash.split('$').collect::<Vec<_>>()[..] {
        [""] => Err(Unusable::Empty),
        [_] if is_encoded(hash, 13) => traditional(hash, password),
        ["", "1", _, digest] if is_encoded(digest, 22) => traditional(hash, password),
        ["", "2a" | "2b" | "2y", cost, _] => {
            limit_cost(number(cost)?, MAX_BCRYPT_COST, "bcrypt's cost")?;
            bcrypt::verify(password, hash).map_err(|_| malformed())
        }
        ["", id @ ("5" | "6"), ref fields @ ..] => sha_crypt(id, fields, password),
        ["", "y", cost, _, digest] if is_encoded(digest, 43) => yescrypt(hash, cost, password),
        ["", "argon2id" | "argon2i" | "argon2d", ..] => argon2(hash, password),
        ["", "1" | "2a" | "2b" | "2y" | "y", ..] => Err(malformed()),
        _ => Err(Unusable::UnknownScheme),
    }
}

/// DES and `$1$`, whose cost is fixed.
fn traditional(hash: &str, password: &[u8]) -> Result<bool, Unusable> {
    let computed = pwhash::unix::crypt(password, hash).map_err(|_| malformed())?;
    Ok(same_octets(computed.as_bytes(), hash.as_bytes()))
}

fn yescrypt(hash: &str, cost: &str, password: &[u8]) -> Result<bool, Unusable> {
    let asked: yescrypt::Params = cost.parse().map_err(|_| malformed())?;
    let (blocks, block_size, lanes) = (asked.n(), asked.r(), asked.p());
    limit_cost(lanes.into(), MAX_YESCRYPT_LANES, "yescrypt's lanes")?;
    let octets = blocks
        .max(lanes.into())
        .saturating_mul(128 * u64::from(block_size));
    limit_memory(octets.div_ceil(1024), lanes)?;
    // The crate does not tell the time factor, which crypt(3) never sets. Accept only its absence.
    let untimed = yescrypt::Params::new(yescrypt::Mode::default(), blocks, block_size, lanes);
    if untimed.ok() != Some(asked) {
        return Err(Unusable::Malformed("a yescrypt hash that crypt(3) makes"));
    }
    is_match(Yescrypt::default().verify_password(password, hash))
}

fn argon2(hash: &str, password: &[u8]) -> Result<bool, Unusable> {
    let hash = argon2::PasswordHash::new(hash).map_err(|_| malformed())?;
    let asked = argon2::Params::try_from(&hash).map_err(|_| malformed())?;
    if asked.output_len().unwrap_or(0) < MIN_ARGON2_LENGTH {
        return Err(malformed());
    }
    limit_memory(asked.m_cost().into(), asked.t_cost())?;
    is_match(argon2::Argon2::default().verify_password(password, &hash))
}

fn limit_memory(kib: u64, passes: u32) -> Result<(), Unusable> {
    limit_cost(kib.div_ceil(1024), MAX_MEMORY_MIB, "MiB of memory")?;
    let work = (kib * u64::from(passes)).div_ceil(1024);
    limit_cost(work, MAX_WORK_MIB, "MiB of memory times passes")
}

fn is_match(result: password_hash::Result<()>) -> Result<bool, Unusable> {
    match result {
        Ok(()) => Ok(true),
        Err(password_hash::Error::PasswordInvalid) => Ok(false),
        Err(_) => Err(malformed()),
    }
}

fn is_encoded(text: &str, length: usize) -> bool {
    let is_symbol = |octet: u8| octet.is_ascii_alphanumeric() || matches!(octet, b'.' | b'/');
    text.len() == length && text.bytes().all(is_symbol)
}

fn number(text: &str) -> Result<u64, Unusable> {
    text.parse().map_err(|_| malformed())
}

fn malformed() -> Unusable {
    Unusable::Malformed(NAME)
}

/// `$5$` and `$6$`. The crates' own parsers refuse salts with characters such as `+` and `_`, which
/// crypt(3) takes and applications produce, so the notation is read here.
///
/// `fields` are those after the id: `rounds=N` if it is there, the salt and the digest.
fn sha_crypt(id: &str, fields: &[&str], password: &[u8]) -> Result<bool, Unusable> {
    let (rounds, salt, stored) = match *fields {
        [salt, stored] => (Params::default(), salt, stored),
        [rounds, salt, stored] => {
            let rounds = rounds
                .strip_prefix("rounds=")
                .and_then(|rounds| rounds.parse().ok());
            let rounds: u32 = rounds.ok_or_else(malformed)?;
            limit_cost(rounds.into(), MAX_SHA_CRYPT_ROUNDS, "SHA-crypt rounds")?;
            (Params::new(rounds).map_err(|_| malformed())?, salt, stored)
        }
        _ => return Err(malformed()),
    };
    let salt = salt.as_bytes();
    let computed = match (id, stored.len()) {
        ("5", 43) => encode_sha_digest(&sha256_crypt(password, salt, rounds), <[u8]>::rotate_left),
        ("6", 86) => encode_sha_digest(&sha512_crypt(password, salt, rounds), <[u8]>::rotate_right),
        _ => return Err(malformed()),
    };
    Ok(same_octets(computed.as_bytes(), stored.as_bytes()))
}

/// Each group takes an octet from each third of the digest, rotated one place further than the
/// last.
fn encode_sha_digest(digest: &[u8], rotate: fn(&mut [u8], usize)) -> String {
    let third = digest.len() / 3;
    let mut shuffled = Vec::with_capacity(digest.len());
    for index in 0..third {
        let mut group = [2, 1, 0].map(|part| digest[part * third + index]);
        rotate(&mut group, index % 3);
        shuffled.extend(group);
    }
    shuffled.extend(&digest[3 * third..]);
    CRYPT_BASE64.encode(&shuffled)
}
