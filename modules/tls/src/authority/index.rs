//! The list of what a CA has issued: a version mark, then a line of tab-separated fields for each.

use std::fmt;

use jiff::Timestamp;
use openssl::x509::X509Ref;

use super::{Application, Error, Role};
use crate::dates::timestamp;
use crate::facts::serial;

const MARK: &str = "radgate issued certificates, version 1";

#[derive(Default)]
pub(super) struct Index(pub(super) Vec<Record>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// In lower-case hex, as in `TLS-Client-Cert-Serial`.
    pub serial: String,
    pub role: Role,
    pub expires: Timestamp,
    pub revoked: Option<Timestamp>,
    pub name: String,
}

impl Record {
    pub(super) fn of(certificate: &X509Ref, application: &Application) -> Result<Self, Error> {
        let unreadable = || Error::Refused("OpenSSL cannot read the new certificate".into());
        Ok(Self {
            serial: serial(certificate).ok_or_else(unreadable)?,
            role: application.role,
            expires: timestamp(certificate.not_after()).ok_or_else(unreadable)?,
            revoked: None,
            name: application.name.clone(),
        })
    }
}

impl fmt::Display for Index {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "{MARK}")?;
        for record in &self.0 {
            let Record {
                serial,
                expires,
                name,
                ..
            } = record;
            let role = record.role.name();
            let revoked = record
                .revoked
                .map_or("-".to_owned(), |time| time.to_string());
            writeln!(formatter, "{serial}\t{role}\t{expires}\t{revoked}\t{name}")?;
        }
        Ok(())
    }
}
