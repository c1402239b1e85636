//! Makes the stored form of a new password.

use argon2::password_hash::PasswordHasher;
use data_encoding::{BASE64, BASE64_NOPAD, HEXUPPER};
use sha2::Sha256;
use yescrypt::Yescrypt;

use crate::mschap::NtHash;

/// The longest User-Password (RFC 2865 section 5.2).
pub const MAX_PASSWORD_LENGTH: usize = 128;
/// bcrypt ignores whatever follows.
const MAX_BCRYPT_LENGTH: usize = 72;
const SHA_CRYPT_ROUNDS: u32 = 100_000;
const PBKDF2_ITERATIONS: u32 = 600_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Argon2,
    Bcrypt,
    Yescrypt,
    Sha512Crypt,
    Pbkdf2,
    Nt,
}

/// A hash, as text that needs no escapes, and the attribute that holds it.
pub struct Hashed {
    pub attribute: &'static str,
    pub value: String,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum MakeError {
    #[error("the password is empty")]
    Empty,
    #[error("the password holds a NUL character; is the input UTF-16?")]
    HasNul,
    #[error("the password is longer than the {MAX_PASSWORD_LENGTH} octets that RADIUS can carry")]
    TooLong,
    #[error("bcrypt reads only the first {MAX_BCRYPT_LENGTH} octets; choose another scheme")]
    TooLongForBcrypt,
    #[error("the hash could not be computed: {0}")]
    Failed(String),
}

impl Scheme {
    /// Hashes with a fresh salt.
    pub fn hash(self, password: &[u8]) -> Result<Hashed, MakeError> {
        match password.len() {
            0 => return Err(MakeError::Empty),
            _ if password.contains(&0) => return Err(MakeError::HasNul),
            length if length > MAX_PASSWORD_LENGTH => return Err(MakeError::TooLong),
            length if length > MAX_BCRYPT_LENGTH && self == Self::Bcrypt => {
                return Err(MakeError::TooLongForBcrypt);
            }
            _ => {}
        }
        let salt: [u8; 16] = rand::random();
        let value = match self {
            Self::Argon2 => {
                text(argon2::Argon2::default().hash_password_with_salt(password, &salt))?
            }
            Self::Bcrypt => text(bcrypt::hash_with_salt(password, bcrypt::DEFAULT_COST, salt))?,
            Self::Yescrypt => text(Yescrypt::default().hash_password_with_salt(password, &salt))?,
            Self::Sha512Crypt => {
                let rounds = Some(SHA_CRYPT_ROUNDS);
                let setup = pwhash::HashSetup { salt: None, rounds };
                text(pwhash::sha512_crypt::hash_with(setup, password))?
            }
            Self::Pbkdf2 => {
                let mut key = [0; 32];
                pbkdf2::pbkdf2_hmac::<Sha256>(password, &salt, PBKDF2_ITERATIONS, &mut key);
                let (salt, key) = (BASE64.encode(&salt), BASE64.encode(&key));
                let iterations = BASE64_NOPAD.encode(&PBKDF2_ITERATIONS.to_be_bytes());
                format!("{{X-PBKDF2}}HMACSHA2+256:{iterations}:{salt}:{key}")
            }
            Self::Nt => HEXUPPER.encode(&NtHash::of(password).0),
        };
        let attribute = match self {
            Self::Pbkdf2 => "Password-With-Header",
            Self::Nt => "NT-Password",
            _ => "Crypt-Password",
        };
        Ok(Hashed { attribute, value })
    }
}

fn text(hash: Result<impl ToString, impl ToString>) -> Result<String, MakeError> {
    match hash {
        Ok(hash) => Ok(hash.to_string()),
        Err(error) => Err(MakeError::Failed(error.to_string())),
    }
}
