//! The right password as the control list holds it, and which of its forms each method can use.

mod crypt;
mod digest;
mod encoding;
mod header;
mod pbkdf2;
mod sha_crypt;

use std::borrow::Cow;

use radgate_pipeline::Code;
use radgate_radius::{AttributeId, Pair, PairList, known, same_octets};

use self::digest::Algorithm;
use crate::mschap::NtHash;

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

/// Why a password cannot be checked. No message quotes the stored value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unusable {
    #[error("no password is stored for this user")]
    Missing,
    #[error("the stored password is empty")]
    Empty,
    #[error("the stored password is marked as locked")]
    Locked,
    #[error(
        "CHAP needs the password in clear text, but this user's is stored as {0}; \
         store a Cleartext-Password, or have the device use PAP"
    )]
    NotForChap(&'static str),
    #[error(
        "MS-CHAP needs the password in clear text or as an NT hash, but this user's is stored as \
         {0}; store an NT-Password, or have the device use PAP, EAP-TTLS with PAP or EAP-TLS"
    )]
    NotForMsChap(&'static str),
    #[error("the stored password is not valid as {0}")]
    Malformed(&'static str),
    #[error("Password-With-Header starts with a {{header}} that is not known")]
    UnknownHeader,
    #[error("Crypt-Password is none of DES, $1$, $2b$, $5$, $6$, $y$ and $argon2id$")]
    UnknownScheme,
    #[error("the stored hash asks for more than the limit of {limit} for {what}")]
    TooCostly { what: &'static str, limit: u64 },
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
pub(crate) fn nt_hash(control: &PairList) -> Result<NtHash, Unusable> {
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
    /// with Password-With-Header counting last. The weak LM hash serves only if it stands alone.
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
            match header::read(&pair.value) {
                Ok(stored) if stored.form == Form::Lm => {}
                Ok(stored) => return Ok(stored),
                Err(error) => problem = error,
            }
        }
        Self::in_form(control, Form::Lm).ok_or(problem)
    }

    fn in_form(control: &'a PairList, form: Form) -> Option<Self> {
        let headed = control.all(known::PASSWORD_WITH_HEADER);
        let headed = headed.filter_map(|pair| header::read(&pair.value).ok());
        let plain = control.iter().filter_map(Self::plain);
        plain.chain(headed).find(|stored| stored.form == form)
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
                digest::matches(form, &self.value, password).ok_or(Unusable::Malformed(form.name()))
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
            Self::Crypt => "a crypt hash",
            Self::Pbkdf2 => "a PBKDF2 hash",
        }
    }
}

impl Unusable {
    /// `fail` where the stored value is at fault, and `reject` where the login is.
    pub fn code(&self) -> Code {
        match self {
            Self::Missing
            | Self::Empty
            | Self::Locked
            | Self::NotForChap(_)
            | Self::NotForMsChap(_) => Code::Reject,
            Self::Malformed(_)
            | Self::UnknownHeader
            | Self::UnknownScheme
            | Self::TooCostly { .. } => Code::Fail,
        }
    }
}

/// Keeps one stored hash from taking a thread, or the machine's memory, for itself.
fn limit_cost(asked: u64, limit: u64, what: &'static str) -> Result<(), Unusable> {
    if asked > limit {
        return Err(Unusable::TooCostly { what, limit });
    }
    Ok(())
}
