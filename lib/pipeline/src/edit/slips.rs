//! Literals that fit their attribute's type, but are unlikely to be what was meant.

use radgate_radius::{Attribute, AttributeId, DataType, known};

use crate::matching::Schedule;
use radgate_source::{Diagnostic, Loader, Location};

/// These may hold `DOMAIN\name`.
const NAMES: [AttributeId; 5] = [
    known::USER_NAME,
    known::STRIPPED_USER_NAME,
    known::GROUP_NAME,
    known::LDAP_GROUP,
    known::SQL_GROUP,
];

/// `value` is what `text` was read as.
pub(super) fn warn_of(
    attribute: &Attribute,
    text: &[u8],
    value: &[u8],
    location: &Location,
    loader: &Loader,
) {
    if attribute.data_type == DataType::Octets && text.starts_with(b"0x") && value == text {
        loader.warn(|| {
            let message = "this is not pairs of hex digits, so it is taken as text";
            Diagnostic::warning(location, message)
                .lint("not-hex")
                .hiding_if(attribute.secret)
        });
    }
    if attribute.id == known::LOGIN_TIME
        && let Err(error) = Schedule::parse(value)
    {
        loader.warn(|| {
            let message = "this Login-Time cannot be read, so it refuses every login";
            Diagnostic::warning(location, message)
                .help(error.to_string())
                .lint("bad-login-time")
        });
    }
    if NAMES.contains(&attribute.id) && value.iter().any(|byte| b"\t\n\r".contains(byte)) {
        loader.warn(|| {
            Diagnostic::warning(location, "this name holds a tab or a line break")
                .help("in double quotes, the backslash after a domain is `\\\\`")
                .lint("name-escape")
        });
    }
}
