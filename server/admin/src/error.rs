use std::path::PathBuf;
use std::time::Duration;

use radgate_password::sealed::KeyError;

use crate::Problem;

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// Why a call or a command failed. It never holds a secret.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Problem(#[from] Problem),
    #[error("the admin database is unavailable: {0}")]
    Database(String),
    #[error(
        "TOTP needs the key for stored secrets in {}, and {cause}. Every server of this database \
         needs the same file",
        path.display()
    )]
    Key { path: PathBuf, cause: KeyError },
    #[error("{0}")]
    Unauthenticated(&'static str),
    #[error("{0}")]
    Forbidden(String),
    #[error("too many failed attempts; try again in {} seconds", .0.as_secs() + 1)]
    TooManyAttempts(Duration),
}

impl Error {
    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Problem::Invalid(message.into()).into()
    }

    pub(crate) fn conflict(message: impl Into<String>) -> Self {
        Problem::Conflict(message.into()).into()
    }

    pub(crate) fn no_such(thing: &str) -> Self {
        Problem::NotFound(format!("there is no such {thing}")).into()
    }
}

impl From<radgate_db::Error> for Error {
    fn from(error: radgate_db::Error) -> Self {
        Self::Database(error.to_string())
    }
}
