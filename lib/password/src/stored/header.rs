//! Password-With-Header: `{scheme}value`, as directories store it (RFC 2307 section 5.3).

use std::borrow::Cow;

use super::{Algorithm, Form, Stored, Unusable, encoding};

const HEADERS: &[(&str, Form)] = &[
    ("clear", Form::Cleartext),
    ("cleartext", Form::Cleartext),
    ("crypt", Form::Crypt),
    ("argon2", Form::Crypt),
    ("md5", Form::Md5),
    ("base64_md5", Form::Md5),
    ("smd5", Form::Salted(Algorithm::Md5)),
    ("sha", Form::Sha1),
    ("ssha", Form::Salted(Algorithm::Sha1)),
    ("sha2", Form::Sha2),
    ("sha224", Form::Sha2),
    ("sha256", Form::Sha2),
    ("sha384", Form::Sha2),
    ("sha512", Form::Sha2),
    ("ssha224", Form::Salted(Algorithm::Sha224)),
    ("ssha256", Form::Salted(Algorithm::Sha256)),
    ("ssha384", Form::Salted(Algorithm::Sha384)),
    ("ssha512", Form::Salted(Algorithm::Sha512)),
    ("x-pbkdf2", Form::Pbkdf2),
    ("pbkdf2", Form::Pbkdf2),
    ("pbkdf2-sha1", Form::Pbkdf2),
    ("pbkdf2-sha256", Form::Pbkdf2),
    ("pbkdf2-sha512", Form::Pbkdf2),
    ("nt", Form::Nt),
    ("nthash", Form::Nt),
    ("x-nthash", Form::Nt),
    ("md4", Form::Nt),
    ("x- orclntv", Form::Nt),
    ("x- orcllmv", Form::Lm),
];

/// A value with no header is the password itself. One with an unknown header is refused: taken as
/// clear text, a hash would let in whoever has read it.
pub(super) fn read(value: &[u8]) -> Result<Stored<'_>, Unusable> {
    if let Some(stored) = read_headed(value) {
        return stored;
    }
    // An LDIF export has the whole value, header and all, in base64.
    let decoded = encoding::base64(value).unwrap_or_default();
    match read_headed(&decoded) {
        Some(stored) => stored.map(Stored::into_owned),
        None => Ok(Stored {
            form: Form::Cleartext,
            value: Cow::Borrowed(value),
        }),
    }
}

fn read_headed(value: &[u8]) -> Option<Result<Stored<'_>, Unusable>> {
    let (name, rest) = split(value)?;
    let mut headers = HEADERS.iter();
    let Some(&(_, form)) = headers.find(|(header, _)| header.eq_ignore_ascii_case(name)) else {
        return Some(Err(Unusable::UnknownHeader));
    };
    // PBKDF2's header tells how to read the rest.
    let value = Cow::Borrowed(if form == Form::Pbkdf2 { value } else { rest });
    Some(Ok(Stored { form, value }))
}

/// The name between the braces, and what follows them.
fn split(value: &[u8]) -> Option<(&str, &[u8])> {
    let inside = value.strip_prefix(b"{")?;
    let end = inside.iter().position(|&octet| octet == b'}')?;
    let name = str::from_utf8(&inside[..end]).ok()?;
    let in_a_name = |letter: char| letter.is_ascii_alphanumeric() || "-_.+ ".contains(letter);
    (!name.is_empty() && name.chars().all(in_a_name)).then_some((name, &inside[end + 1..]))
}
