use std::fmt;

use radgate_radius::text::escaped;
use sqlx::mysql::MySqlDatabaseError;

#[derive(Clone, Debug)]
pub(crate) struct Error {
    pub(crate) kind: Kind,
    /// The database says that a text and a column have no character set in common.
    pub(crate) is_outside_charset: bool,
    message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// No connection, a broken one, or no answer in time.
    Unavailable,
    /// The work was undone to end a deadlock, and may well succeed if repeated.
    Deadlock,
    /// The values do not fit the table, and never will.
    BadData,
    /// Any other complaint, such as a missing table or a full disk.
    Refused,
}

impl Error {
    pub(crate) fn new(kind: Kind, message: impl Into<String>) -> Self {
        Self {
            kind,
            is_outside_charset: false,
            message: message.into(),
        }
    }

    pub(crate) fn refused(message: impl Into<String>) -> Self {
        Self::new(Kind::Refused, message)
    }

    pub(super) fn hiding_if(self, has_secret: bool) -> Self {
        if has_secret && self.kind != Kind::Unavailable {
            let message = "the database refused a query; its words might quote a secret";
            let message = message.into();
            return Self { message, ..self };
        }
        self
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        let complaint = match &error {
            sqlx::Error::Database(complaint) => complaint,
            sqlx::Error::ColumnDecode { .. } | sqlx::Error::Decode(_) | sqlx::Error::Encode(_) => {
                return Self::refused(error.to_string());
            }
            _ => return Self::new(Kind::Unavailable, error.to_string()),
        };
        let code = complaint.code().unwrap_or_default();
        // SQLite's codes are shorter than an SQLSTATE.
        let state = if code.len() == 5 { &*code } else { "" };
        let mysql = complaint.try_downcast_ref::<MySqlDatabaseError>();
        let number = mysql.map(MySqlDatabaseError::number);
        let kind = match (state, number) {
            // After a failover, a connection may lead to a server that is now read-only.
            ("25006", _) | (_, Some(1290 | 1927 | 4031)) => Kind::Unavailable,
            _ if state.starts_with("08") || state.starts_with("57P") => Kind::Unavailable,
            ("40001" | "40P01", _) => Kind::Deadlock,
            // MySQL's "incorrect string value" has no state of its own.
            (_, Some(1366)) => Kind::BadData,
            _ if state.starts_with("22") || state.starts_with("23") => Kind::BadData,
            _ if complaint.kind() != sqlx::error::ErrorKind::Other => Kind::BadData,
            _ => Kind::Refused,
        };
        let message = escaped(complaint.message().as_bytes()).replace("\\\"", "\"");
        Self {
            kind,
            is_outside_charset: state == "22P05"
                || matches!(number, Some(1267 | 1270 | 1271 | 3988)),
            message,
        }
    }
}

impl From<&str> for Error {
    fn from(message: &str) -> Self {
        Self::refused(message)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}
