//! The list of what a CA has issued: a version mark, then a line of tab-separated fields for each.

use std::fmt;

use jiff::Timestamp;
use openssl::x509::X509Ref;

use super::{Application, Error, Role};
use crate::dates::timestamp;
use crate::facts::in_hex;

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

impl Index {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let mut lines = text.lines().zip(1..);
        if lines.next().is_none_or(|(first, _)| first != MARK) {
            return Err(format!(
                "line 1 is not `{MARK}`; a later radgate may have written it"
            ));
        }
        let records = lines
            .filter(|(line, _)| !line.trim().is_empty())
            .map(|(line, number)| Record::parse(line).ok_or(format!("line {number} is damaged")));
        Ok(Self(records.collect::<Result<_, _>>()?))
    }
}

impl Record {
    pub fn is_valid(&self) -> bool {
        self.revoked.is_none() && Timestamp::now() < self.expires
    }

    fn parse(line: &str) -> Option<Self> {
        let fields: Vec<_> = line.split('\t').collect();
        let [serial, role, expires, revoked, name] = fields[..] else {
            return None;
        };
        let is_hex = !serial.is_empty() && serial.bytes().all(|digit| digit.is_ascii_hexdigit());
        let roles = [Role::Client, Role::Server, Role::Host];
        Some(Self {
            serial: is_hex.then(|| serial.to_ascii_lowercase())?,
            role: roles.into_iter().find(|known| known.name() == role)?,
            expires: expires.parse().ok()?,
            revoked: match revoked {
                "-" => None,
                time => Some(time.parse().ok()?),
            },
            name: name.to_owned(),
        })
    }

    pub(super) fn of(certificate: &X509Ref, application: &Application) -> Result<Self, Error> {
        let unreadable = || Error::Refused("OpenSSL cannot read the new certificate".into());
        Ok(Self {
            serial: in_hex(certificate.serial_number()).ok_or_else(unreadable)?,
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
