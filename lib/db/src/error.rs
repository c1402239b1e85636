//! Why a database failed, in classes that are the same for all three.

use std::io;
use std::time::Duration;

use radgate_radius::text::escaped;
use sqlx::error::{DatabaseError, ErrorKind};
use sqlx::mysql::MySqlDatabaseError;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: Kind,
    /// The database says that a text and a column have no character set in common.
    pub is_outside_charset: bool,
    cause: Cause,
    message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// No connection, a broken one, no answer in time, or a write to a server that takes none.
    Unavailable,
    /// The database answers, but no connection came free in time.
    Busy,
    /// The work was undone to end a deadlock, and may well succeed if repeated.
    Deadlock,
    /// The values do not fit the table, and never will.
    BadData,
    /// Any other error, such as a missing table or a full disk.
    Refused,
}

/// The particular causes that some caller acts on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    ReadOnly,
    TooManyConnections,
    NewerSchema(i64),
    Duplicate,
    NoSuchTable,
    /// PostgreSQL cannot tell a value's type from its place, as in `$1 + $2`.
    UntypedValue,
    /// A table has changed under a prepared statement.
    StaleStatement,
    /// Another connection holds an SQLite file's lock.
    Locked,
    Other,
}

impl Error {
    pub fn new(kind: Kind, message: impl Into<String>) -> Self {
        Self {
            kind,
            is_outside_charset: false,
            cause: Cause::Other,
            message: message.into(),
        }
    }

    pub fn refused(message: impl Into<String>) -> Self {
        Self::new(Kind::Refused, message)
    }

    /// Whether the same work may succeed later, though neither it nor the tables change.
    pub fn is_transient(&self) -> bool {
        matches!(self.kind, Kind::Unavailable | Kind::Busy | Kind::Deadlock)
    }

    pub fn is_duplicate(&self) -> bool {
        self.cause == Cause::Duplicate
    }

    /// Whether MySQL says that a table does not exist, and not just that it is closed to us.
    pub fn is_missing_table(&self) -> bool {
        self.cause == Cause::NoSuchTable
    }

    /// The version of the tables, if the fault is that a newer program has migrated them.
    pub fn newer_schema(&self) -> Option<i64> {
        match self.cause {
            Cause::NewerSchema(version) => Some(version),
            _ => None,
        }
    }

    pub(crate) fn cause(&self) -> Cause {
        self.cause
    }

    pub(crate) fn unavailable(message: impl Into<String>) -> Self {
        Self::new(Kind::Unavailable, message)
    }

    pub(crate) fn too_slow(timeout: Duration) -> Self {
        Self::unavailable(format!("no answer from the database within {timeout:?}"))
    }

    pub(crate) fn read_only() -> Self {
        Self::unavailable("the server is read-only").caused_by(Cause::ReadOnly)
    }

    pub(crate) fn caused_by(self, cause: Cause) -> Self {
        Self { cause, ..self }
    }

    pub(crate) fn of_kind(self, kind: Kind) -> Self {
        Self { kind, ..self }
    }

    pub(crate) fn hiding_if(mut self, has_secret: bool) -> Self {
        if has_secret && self.kind != Kind::Unavailable {
            self.message = "the database refused a query; its words might quote a secret".into();
        }
        self
    }

    /// An error that the server sent.
    pub(crate) fn with_sqlstate(state: &str, message: &[u8]) -> Self {
        let (kind, cause) = match state {
            "25006" => (Kind::Unavailable, Cause::ReadOnly),
            "53300" => (Kind::Unavailable, Cause::TooManyConnections),
            "40001" | "40P01" => (Kind::Deadlock, Cause::Other),
            "23505" => (Kind::BadData, Cause::Duplicate),
            "42P18" | "42725" | "42P08" | "42804" => (Kind::Refused, Cause::UntypedValue),
            "0A000" | "26000" => (Kind::Refused, Cause::StaleStatement),
            _ if state.starts_with("08") || state.starts_with("57P") => {
                (Kind::Unavailable, Cause::Other)
            }
            _ if state.starts_with("22") || state.starts_with("23") => {
                (Kind::BadData, Cause::Other)
            }
            _ => (Kind::Refused, Cause::Other),
        };
        Self {
            kind,
            is_outside_charset: state == "22P05",
            cause,
            message: escaped(message).replace("\\\"", "\""),
        }
    }

    fn from_mysql(server_error: &MySqlDatabaseError) -> Self {
        let state = server_error.code().unwrap_or_default();
        let mut error = Self::with_sqlstate(state, server_error.message().as_bytes());
        error.is_outside_charset = matches!(server_error.number(), 1267 | 1270 | 1271 | 3988);
        // Most of these have no SQLSTATE of their own.
        let (kind, cause) = match server_error.number() {
            1036 | 1290 | 1836 => (Kind::Unavailable, Cause::ReadOnly),
            1040 | 1203 | 1226 => (Kind::Unavailable, Cause::TooManyConnections),
            1927 | 4031 => (Kind::Unavailable, Cause::Other),
            1146 => (Kind::Refused, Cause::NoSuchTable),
            1366 => (Kind::BadData, Cause::Other),
            _ => return error,
        };
        error.of_kind(kind).caused_by(cause)
    }

    fn from_sqlite(server_error: &dyn DatabaseError) -> Self {
        const SQLITE_BUSY: i32 = 5;
        const SQLITE_READONLY: i32 = 8;
        let error = Self::with_sqlstate("", server_error.message().as_bytes());
        let extended_code = server_error
            .code()
            .and_then(|code| code.parse::<i32>().ok());
        match extended_code.map(|code| code & 0xff) {
            Some(SQLITE_BUSY) => error.caused_by(Cause::Locked),
            Some(SQLITE_READONLY) => error.of_kind(Kind::Unavailable).caused_by(Cause::ReadOnly),
            _ => error,
        }
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        let server_error = match &error {
            sqlx::Error::Database(server_error) => &**server_error,
            sqlx::Error::ColumnDecode { .. } | sqlx::Error::Decode(_) | sqlx::Error::Encode(_) => {
                return Self::refused(error.to_string());
            }
            _ => return Self::unavailable(error.to_string()),
        };
        let error = match server_error.try_downcast_ref() {
            Some(server_error) => Self::from_mysql(server_error),
            None => Self::from_sqlite(server_error),
        };
        match server_error.kind() {
            ErrorKind::Other => error,
            ErrorKind::UniqueViolation => error.of_kind(Kind::BadData).caused_by(Cause::Duplicate),
            _ => error.of_kind(Kind::BadData),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::unavailable(error.to_string())
    }
}

impl From<openssl::error::ErrorStack> for Error {
    fn from(error: openssl::error::ErrorStack) -> Self {
        Self::unavailable(format!("TLS failed: {error}"))
    }
}

impl From<&str> for Error {
    fn from(message: &str) -> Self {
        Self::refused(message)
    }
}
