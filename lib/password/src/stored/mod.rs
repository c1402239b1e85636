//! The right password as the control list holds it, and which of its forms each method can use.

mod crypt;
mod encoding;
mod error;
mod pbkdf2;

use std::borrow::Cow;

use md5::{Digest, Md5};
use radgate_radius::{AttributeId, Pair, PairList, known, same_octets};
use sha1::Sha1;
use sha2::{Sha224, Sha256, Sha384, Sha512};

pub use self::error::Unusable;
use crate::mschap::{NtHash, lm_hash};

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

const SHA2: [Algorithm; 4] = [
    Algorithm::Sha224,
    Algorithm::Sha256,
    Algorithm::Sha384,
    Algorithm::Sha512,
];

/// One stored password. It has no `Debug`, because its value is a secret.
pub struct Stored<'a> {
    form: Form,
    value: Cow<'a, [u8]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Form {
    Cleartext,
    Nt,
    Lm,
    Md5,
    Sha1,
    /// The length tells which of the four.
    Sha2,
    /// The digest of the password and the salt, followed by the salt.
    Salted(Algorithm),
    Crypt,
    Pbkdf2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Algorithm {
    Md5,
    Sha1,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

/// The password in clear text, which CHAP and EAP-MD5 need.
pub fn cleartext(control: &PairList) -> Result<Cow<'_, [u8]>, Unusable> {
    let Some(stored) = Stored::in_form(control, Form::Cleartext) else {
        return Err(Unusable::NotForChap(Stored::find(control)?.form.name()));
    };
    if stored.value.is_empty() {
        return Err(Unusable::Empty);
    }
    Ok(stored.value)
}

/// The NT hash, which MS-CHAP needs: the stored one, or else that of the clear text.
pub fn nt_hash(control: &PairList) -> Result<NtHash, Unusable> {
    let hash = if let Some(stored) = Stored::in_form(control, Form::Nt) {
        let octets = encoding::decode(&stored.value, 16);
        let octets = octets.as_ref().try_into();
        NtHash(octets.map_err(|_| Unusable::Malformed(Form::Nt.name()))?)
    } else if let Some(stored) = Stored::in_form(control, Form::Cleartext) {
        NtHash::of(&stored.value)
    } else {
        return Err(Unusable::NotForMsChap(Stored::find(control)?.form.name()));
    };
    if hash.is_of_empty_password() {
        return Err(Unusable::Empty);
    }
    Ok(hash)
}

impl<'a> Stored<'a> {
    /// A hash as Crypt-Password would hold it.
    pub fn crypt(hash: &'a str) -> Self {
        Self {
            form: Form::Crypt,
            value: Cow::Borrowed(hash.as_bytes()),
        }
    }

    /// The one to check a clear password against. As in FreeRADIUS that is the first in the list,
    /// with Password-With-Header counting last. The weak LM hash is used only if there is no other.
    #[inline]
    pub fn find(control: &'a PairList) -> Result<Self, Unusable> {
        let mut plain = control.iter().filter_map(Self::plain);
        match plain.find(|stored| stored.form != Form::Lm) {
            Some(stored) => Ok(stored),
            None => Self::find_second_choice(control),
        }
    }

    fn find_second_choice(control: &'a PairList) -> Result<Self, Unusable> {
        let mut problem = Unusable::Missing;
        for pair in control.all(known::PASSWORD_WITH_HEADER) {
            match read_with_header(&pair.value) {
                Ok(stored) if stored.form == Form::Lm => {}
                Ok(stored) => return Ok(stored),
                Err(error) => problem = error,
            }
        }
        Self::in_form(control, Form::Lm).ok_or(problem)
    }

    fn in_form(control: &'a PairList, form: Form) -> Option<Self> {
        let with_header = control.all(known::PASSWORD_WITH_HEADER);
        let with_header = with_header.filter_map(|pair| read_with_header(&pair.value).ok());
        let plain = control.iter().filter_map(Self::plain);
        plain.chain(with_header).find(|stored| stored.form == form)
    }

    #[inline]
    fn plain(pair: &'a Pair) -> Option<Self> {
        Some(Self {
            form: Form::held_by(pair.id)?,
            value: Cow::Borrowed(&pair.value),
        })
    }

    /// Whether [`Self::matches`] is slow by design, and so must not run on a packet thread.
    #[inline]
    pub fn is_slow(&self) -> bool {
        matches!(self.form, Form::Crypt | Form::Pbkdf2)
    }

    pub fn into_owned(self) -> Stored<'static> {
        Stored {
            form: self.form,
            value: Cow::Owned(self.value.into_owned()),
        }
    }

    /// Compares in constant time. An empty password matches nothing.
    #[inline]
    pub fn matches(&self, password: &[u8]) -> Result<bool, Unusable> {
        match self.form {
            _ if password.is_empty() => Ok(false),
            Form::Cleartext => Ok(same_octets(&self.value, password)),
            _ => self.hash_matches(password),
        }
    }

    fn hash_matches(&self, password: &[u8]) -> Result<bool, Unusable> {
        match self.form {
            Form::Crypt => crypt::matches(&self.value, password),
            Form::Pbkdf2 => pbkdf2::matches(&self.value, password),
            form => {
                digest_matches(form, &self.value, password).ok_or(Unusable::Malformed(form.name()))
            }
        }
    }
}

impl Form {
    #[inline]
    fn held_by(attribute: AttributeId) -> Option<Self> {
        Some(match attribute {
            known::CLEARTEXT_PASSWORD => Self::Cleartext,
            known::NT_PASSWORD => Self::Nt,
            known::LM_PASSWORD => Self::Lm,
            known::MD5_PASSWORD => Self::Md5,
            known::SHA_PASSWORD => Self::Sha1,
            known::SHA2_PASSWORD => Self::Sha2,
            known::SMD5_PASSWORD => Self::Salted(Algorithm::Md5),
            known::SSHA_PASSWORD => Self::Salted(Algorithm::Sha1),
            known::SSHA2_224_PASSWORD => Self::Salted(Algorithm::Sha224),
            known::SSHA2_256_PASSWORD => Self::Salted(Algorithm::Sha256),
            known::SSHA2_384_PASSWORD => Self::Salted(Algorithm::Sha384),
            known::SSHA2_512_PASSWORD => Self::Salted(Algorithm::Sha512),
            known::CRYPT_PASSWORD => Self::Crypt,
            known::PBKDF2_PASSWORD => Self::Pbkdf2,
            _ => return None,
        })
    }

    fn name(self) -> &'static str {
        match self {
            Self::Cleartext => "clear text",
            Self::Nt => "an NT hash",
            Self::Lm => "an LM hash",
            Self::Md5 => "an MD5 hash",
            Self::Sha1 => "a SHA-1 hash",
            Self::Sha2 => "a SHA-2 hash",
            Self::Salted(Algorithm::Md5) => "a salted MD5 hash",
            Self::Salted(Algorithm::Sha1) => "a salted SHA-1 hash",
            Self::Salted(_) => "a salted SHA-2 hash",
            Self::Crypt => crypt::NAME,
            Self::Pbkdf2 => pbkdf2::NAME,
        }
    }
}

/// Checks the forms that take one pass of a hash function, which is quick enough for a packet
/// thread. `None` if `stored` is not a digest of this form.
fn digest_matches(form: Form, stored: &[u8], password: &[u8]) -> Option<bool> {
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
    fn length(self) -> usize {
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

/// Reads Password-With-Header: `{scheme}value`, as directories store it (RFC 2307 section 5.3).
///
/// A value with no header is the password itself. One with an unknown header is refused: taken as
/// clear text, a hash would let in whoever has read it.
fn read_with_header(value: &[u8]) -> Result<Stored<'_>, Unusable> {
    if let Some(stored) = read_if_has_header(value) {
        return stored;
    }
    // An LDIF export has the whole value, header and all, in base64.
    let decoded = encoding::base64(value).unwrap_or_default();
    match read_if_has_header(&decoded) {
        Some(stored) => stored.map(Stored::into_owned),
        None => Ok(Stored {
            form: Form::Cleartext,
            value: Cow::Borrowed(value),
        }),
    }
}

fn read_if_has_header(value: &[u8]) -> Option<Result<Stored<'_>, Unusable>> {
    let (name, rest) = split_header(value)?;
    let mut headers = HEADERS.iter();
    let Some(&(_, form)) = headers.find(|(header, _)| header.eq_ignore_ascii_case(name)) else {
        return Some(Err(Unusable::UnknownHeader));
    };
    // PBKDF2's header tells how to read the rest.
    let value = Cow::Borrowed(if form == Form::Pbkdf2 { value } else { rest });
    Some(Ok(Stored { form, value }))
}

/// The name between the braces, and what follows them.
fn split_header(value: &[u8]) -> Option<(&str, &[u8])> {
    let inside = value.strip_prefix(b"{")?;
    let end = inside.iter().position(|&octet| octet == b'}')?;
    let name = str::from_utf8(&inside[..end]).ok()?;
    let in_a_name = |letter: char| letter.is_ascii_alphanumeric() || "-_.+ ".contains(letter);
    (!name.is_empty() && name.chars().all(in_a_name)).then_some((name, &inside[end + 1..]))
}
