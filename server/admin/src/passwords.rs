//! Argon2, on a thread of its own and behind a short queue.

use radgate_password::make::{MAX_PASSWORD_LENGTH, Scheme};
use radgate_password::stored::Stored;
use radgate_pipeline::SlowPool;

use crate::error::{Error, InvalidError, Result};

const MIN_LENGTH: usize = 8;
const QUEUE_LENGTH: usize = 32;
/// Checked in place of a hash that does not exist, so that the time taken does not tell.
const DUMMY_HASH: &str = "$argon2id$v=19$m=19456,t=2,p=1$AAAAAAAAAAAAAAAAAAAAAA$\
                     AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA";

pub(crate) struct Passwords(SlowPool);

impl Passwords {
    pub(crate) fn new() -> Self {
        Self(SlowPool::new(1, QUEUE_LENGTH))
    }

    pub(crate) async fn hash(&self, password: String) -> Result<String> {
        if password.chars().count() < MIN_LENGTH || password.len() > MAX_PASSWORD_LENGTH {
            return Err(InvalidError::PasswordLength {
                min: MIN_LENGTH,
                max: MAX_PASSWORD_LENGTH,
            }
            .into());
        }
        let work = move || Scheme::Argon2.hash(password.as_bytes());
        let hashed = self.0.run(work).await.map_err(Error::PasswordsBusy)?;
        let hashed = hashed.map_err(InvalidError::Password)?;
        Ok(hashed.value)
    }

    /// An empty hash matches nothing, after the same work.
    pub(crate) async fn verify(&self, hash: String, password: String) -> Result<bool> {
        let work = move || {
            let checked = if hash.is_empty() { DUMMY_HASH } else { &hash };
            Stored::crypt(checked).matches(password.as_bytes()) == Ok(true) && !hash.is_empty()
        };
        self.0.run(work).await.map_err(Error::PasswordsBusy)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_dummy_costs_what_a_real_hash_does() {
        let real = Scheme::Argon2.hash(b"password").expect("it is valid").value;
        assert!(real.split('$').take(4).eq(DUMMY_HASH.split('$').take(4)));
        assert_eq!(Stored::crypt(DUMMY_HASH).matches(b"password"), Ok(false));
    }
}
