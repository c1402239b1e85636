//! Secrets that the server has to read back, and so cannot hash. They are stored encrypted, under a
//! key in a file of its own.
//!
//! The file is one line: `radgate-key-1:` and 32 octets in Base64. A sealed value is `sealed-1:`,
//! the key's id in hex, a colon, and in Base64 the nonce, ciphertext and tag of AES-256-GCM.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use data_encoding::{BASE64, HEXLOWER};
use openssl::symm::{Cipher, decrypt_aead, encrypt_aead};
use radgate_source::{ReadError, decode, read_bytes};
use sha2::{Digest, Sha256};

const KEY_PREFIX_OF_ANY_VERSION: &str = "radgate-key-";
const KEY_PREFIX: &str = "radgate-key-1:";
const SEALED_PREFIX_OF_ANY_VERSION: &str = "sealed-";
const SEALED_PREFIX: &str = "sealed-1:";
const KEY_LENGTH: usize = 32;
const ID_LENGTH: usize = 4;
/// Random nonces are safe for 2^32 values under one key (NIST SP 800-38D section 8.3).
const NONCE_LENGTH: usize = 12;
const TAG_LENGTH: usize = 16;

pub struct SealingKey([u8; KEY_LENGTH]);

/// Each reads as what is wrong with the key file.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("it cannot be read: {0}")]
    Unreadable(#[from] ReadError),
    #[error("it cannot be created: {0}")]
    NotCreated(io::Error),
    #[error("it is not one that `radgate admin create-key` has written, or is damaged")]
    Malformed,
    #[error("it is from a newer radgate")]
    NewerKey,
    #[error("it holds the key {found}, but the secrets are sealed with the key {wanted}")]
    Wrong { found: String, wanted: String },
    #[error("it does not open a stored secret, which is damaged or belongs to something else")]
    DamagedValue,
    #[error("it does not open a secret that a newer radgate has stored")]
    NewerValue,
    #[error("OpenSSL cannot encrypt with it: {0}")]
    Cipher(#[from] openssl::error::ErrorStack),
}

/// Whether `stored` is a sealed value of any version.
pub fn is_sealed(stored: &str) -> bool {
    stored.starts_with(SEALED_PREFIX_OF_ANY_VERSION)
}

impl SealingKey {
    pub fn read(path: &Path) -> Result<Self, KeyError> {
        Self::parse(&decode(read_bytes(path)?).map_err(ReadError::from)?)
    }

    pub fn parse(text: &[u8]) -> Result<Self, KeyError> {
        let text = text.trim_ascii();
        let Some(encoded) = text.strip_prefix(KEY_PREFIX.as_bytes()) else {
            let is_newer =
                text.starts_with(KEY_PREFIX_OF_ANY_VERSION.as_bytes()) && text.contains(&b':');
            return Err(if is_newer {
                KeyError::NewerKey
            } else {
                KeyError::Malformed
            });
        };
        let octets = BASE64.decode(encoded).map_err(|_| KeyError::Malformed)?;
        octets.try_into().map(Self).map_err(|_| KeyError::Malformed)
    }

    /// Writes a new key, which is whole and on disk before anything is sealed with it. It never
    /// replaces a file.
    pub fn create(path: &Path) -> Result<Self, KeyError> {
        let key = Self(rand::random());
        let line = format!("{KEY_PREFIX}{}\n", BASE64.encode(&key.0));
        write_new(path, line.as_bytes()).map_err(KeyError::NotCreated)?;
        Ok(key)
    }

    /// It identifies the key without revealing it.
    pub fn id(&self) -> String {
        let digest = Sha256::new().chain_update(KEY_PREFIX).chain_update(self.0);
        HEXLOWER.encode(&digest.finalize()[..ID_LENGTH])
    }

    /// `owner` says what the secret is for and whose it is. The value opens only for the same, so
    /// it cannot be moved to another row.
    pub fn seal(&self, owner: &str, secret: &[u8]) -> Result<String, KeyError> {
        let nonce: [u8; NONCE_LENGTH] = rand::random();
        let mut tag = [0; TAG_LENGTH];
        let cipher = Cipher::aes_256_gcm();
        let ciphertext = encrypt_aead(
            cipher,
            &self.0,
            Some(&nonce),
            owner.as_bytes(),
            secret,
            &mut tag,
        )?;
        let encoded = BASE64.encode(&[&nonce[..], &ciphertext, &tag].concat());
        Ok(format!("{SEALED_PREFIX}{}:{encoded}", self.id()))
    }

    pub fn open(&self, owner: &str, sealed: &str) -> Result<Vec<u8>, KeyError> {
        let octets = BASE64.decode(self.payload_of(sealed)?.as_bytes());
        let open = |octets: Vec<u8>| {
            let (nonce, rest) = octets.split_first_chunk::<NONCE_LENGTH>()?;
            let (ciphertext, tag) = rest.split_last_chunk::<TAG_LENGTH>()?;
            let cipher = Cipher::aes_256_gcm();
            decrypt_aead(
                cipher,
                &self.0,
                Some(nonce),
                owner.as_bytes(),
                ciphertext,
                tag,
            )
            .ok()
        };
        octets.ok().and_then(open).ok_or(KeyError::DamagedValue)
    }

    /// Fails unless `sealed` names this key.
    pub fn check_fits(&self, sealed: &str) -> Result<(), KeyError> {
        self.payload_of(sealed).map(drop)
    }

    fn payload_of<'a>(&self, sealed: &'a str) -> Result<&'a str, KeyError> {
        let rest = sealed
            .strip_prefix(SEALED_PREFIX)
            .ok_or(KeyError::NewerValue)?;
        let (wanted, payload) = rest.split_once(':').ok_or(KeyError::DamagedValue)?;
        let found = self.id();
        if wanted != found {
            let wanted = wanted.to_owned();
            return Err(KeyError::Wrong { found, wanted });
        }
        Ok(payload)
    }
}

fn write_new(path: &Path, contents: &[u8]) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let directory = path.parent().unwrap_or(&path);
    fs::create_dir_all(directory)?;
    let temporary = path.with_added_extension(format!("{:x}.new", rand::random::<u64>()));
    let mut options = OpenOptions::new();
    let mut file = options
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&temporary)?;
    let written = file.write_all(contents).and_then(|()| file.sync_all());
    let linked = written.and_then(|()| fs::hard_link(&temporary, &path));
    fs::remove_file(&temporary)?;
    linked?;
    File::open(directory)?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "radgate-key-1:AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=";
    /// Made from the description of the format, with Python's `cryptography`.
    const SEALED: &str = "sealed-1:464b136d:AAAAAAAAAAAAAAAAZsnGti4fVnsfAZ3Wbd+EXu1NiCo=";

    fn key() -> SealingKey {
        SealingKey::parse(KEY.as_bytes()).unwrap()
    }

    #[test]
    fn a_value_of_version_1_opens() {
        assert_eq!(key().open("totp ann", SEALED).unwrap(), b"hush");
    }

    #[test]
    fn a_value_opens_only_whole_and_for_its_owner_and_key() {
        let sealed = key().seal("totp ann", b"hush").unwrap();
        assert_ne!(sealed, key().seal("totp ann", b"hush").unwrap());
        assert_eq!(key().open("totp ann", &sealed).unwrap(), b"hush");
        assert!(matches!(
            key().open("totp ben", &sealed),
            Err(KeyError::DamagedValue)
        ));
        for length in 0..sealed.len() {
            assert!(key().open("totp ann", &sealed[..length]).is_err());
        }
        let other = SealingKey([7; KEY_LENGTH]).open("totp ann", &sealed);
        assert!(matches!(other, Err(KeyError::Wrong { .. })));
    }

    #[test]
    fn other_versions_are_told_from_damage() {
        let parse = |text: &str| SealingKey::parse(text.as_bytes());
        assert!(matches!(
            parse("radgate-key-2:AAAA"),
            Err(KeyError::NewerKey)
        ));
        assert!(matches!(parse(&KEY[..30]), Err(KeyError::Malformed)));
        assert!(matches!(parse(""), Err(KeyError::Malformed)));
        assert!(matches!(
            key().open("", "sealed-2:x"),
            Err(KeyError::NewerValue)
        ));
    }
}
