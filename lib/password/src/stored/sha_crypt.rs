//! `$5$` and `$6$`. The crates' own parsers refuse salts with characters such as `+` and `_`, which
//! crypt(3) takes and applications produce, so the notation is read here.

use std::sync::LazyLock;

use data_encoding::{BitOrder, Encoding, Specification};
use radgate_radius::same_octets;
use sha_crypt::{Params, sha256_crypt, sha512_crypt};

use super::{Form, Unusable, limit_cost};

const MAX_ROUNDS: u64 = 5_000_000;

static CRYPT_BASE64: LazyLock<Encoding> = LazyLock::new(|| {
    let mut specification = Specification::new();
    specification.symbols =
        "./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz".into();
    specification.bit_order = BitOrder::LeastSignificantFirst;
    specification
        .encoding()
        .expect("there are 64 distinct symbols")
});

/// `fields` are those after the id: `rounds=N` if it is there, the salt and the digest.
pub(super) fn matches(id: &str, fields: &[&str], password: &[u8]) -> Result<bool, Unusable> {
    let malformed = || Unusable::Malformed(Form::Crypt.name());
    let (rounds, salt, stored) = match *fields {
        [salt, stored] => (Params::default(), salt, stored),
        [rounds, salt, stored] => {
            let rounds = rounds
                .strip_prefix("rounds=")
                .and_then(|rounds| rounds.parse().ok());
            let rounds: u32 = rounds.ok_or_else(malformed)?;
            limit_cost(rounds.into(), MAX_ROUNDS, "SHA-crypt rounds")?;
            (Params::new(rounds).map_err(|_| malformed())?, salt, stored)
        }
        _ => return Err(malformed()),
    };
    let salt = salt.as_bytes();
    let computed = match (id, stored.len()) {
        ("5", 43) => encode(&sha256_crypt(password, salt, rounds), <[u8]>::rotate_left),
        ("6", 86) => encode(&sha512_crypt(password, salt, rounds), <[u8]>::rotate_right),
        _ => return Err(malformed()),
    };
    Ok(same_octets(computed.as_bytes(), stored.as_bytes()))
}

/// Each group takes an octet from each third of the digest, turned one place further than the last.
fn encode(digest: &[u8], turn: fn(&mut [u8], usize)) -> String {
    let third = digest.len() / 3;
    let mut shuffled = Vec::with_capacity(digest.len());
    for index in 0..third {
        let mut group = [2, 1, 0].map(|part| digest[part * third + index]);
        turn(&mut group, index % 3);
        shuffled.extend(group);
    }
    shuffled.extend(&digest[3 * third..]);
    CRYPT_BASE64.encode(&shuffled)
}
