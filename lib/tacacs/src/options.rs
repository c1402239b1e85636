//! The enumerated values of a request. RFC 8907 section 3.6 has a server answer ERROR to one that
//! it does not know or does not implement, so that the device can try something else.

use crate::request::{ACTION_LOGIN, SERVICE_ENABLE};
use crate::{Header, Kind};

const LAST_MINOR_VERSION: u8 = 1;
const ACTION_CHANGE_PASSWORD: u8 = 0x02;
const ACTION_SEND_AUTHENTICATION: u8 = 0x04;
/// ASCII, PAP, CHAP, MS-CHAP and MS-CHAPv2.
const LOGIN_TYPES: [u8; 5] = [1, 2, 3, 5, 6];
const LAST_TYPE: u8 = 6;
const LAST_SERVICE: u8 = 9;
const LAST_PRIVILEGE_LEVEL: u8 = 15;
/// RFC 8907 section 6.1.
const METHODS: [u8; 11] = [0, 1, 2, 3, 4, 5, 6, 0x08, 0x10, 0x11, 0x20];

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unsupported {
    #[error("changing a password is not supported")]
    ChangePassword,
    #[error("an outbound login (SENDAUTH) is not supported")]
    SendAuthentication,
    #[error("{field} {value} is not supported")]
    Value { field: &'static str, value: u8 },
}

impl Unsupported {
    /// Whether it is one of the flows of section 5.4.2, which get FAIL where they are not implemented.
    pub fn is_known_flow(self) -> bool {
        matches!(self, Self::ChangePassword | Self::SendAuthentication)
    }
}

/// `body` is in the clear.
pub fn check_options(header: Header, body: &[u8]) -> Result<(), Unsupported> {
    let minor = header.version & 0x0f;
    require(minor <= LAST_MINOR_VERSION, "minor_version", minor)?;
    match (header.kind, body) {
        (Kind::Authentication, &[action, level, kind, service, ..]) if header.sequence == 1 => {
            match action {
                ACTION_CHANGE_PASSWORD => return Err(Unsupported::ChangePassword),
                ACTION_SEND_AUTHENTICATION => return Err(Unsupported::SendAuthentication),
                _ => require(action == ACTION_LOGIN, "action", action)?,
            }
            // Section 5.4.2.6: the type of an enable request is not used.
            let is_known = LOGIN_TYPES.contains(&kind) || service == SERVICE_ENABLE;
            require(is_known, "authen_type", kind)?;
            check_level_and_service(level, service)
        }
        (Kind::Authorization, &[method, level, kind, service, ..]) => {
            require(METHODS.contains(&method), "authen_method", method)?;
            require(kind <= LAST_TYPE, "authen_type", kind)?;
            check_level_and_service(level, service)
        }
        // A record grants nothing, and is worth keeping whatever it says of the user's login.
        _ => Ok(()),
    }
}

fn check_level_and_service(level: u8, service: u8) -> Result<(), Unsupported> {
    require(level <= LAST_PRIVILEGE_LEVEL, "priv_lvl", level)?;
    require(service <= LAST_SERVICE, "authen_service", service)
}

fn require(is_supported: bool, field: &'static str, value: u8) -> Result<(), Unsupported> {
    if is_supported {
        Ok(())
    } else {
        Err(Unsupported::Value { field, value })
    }
}
