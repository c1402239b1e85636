//! Text as the value of an attribute, and what is reported when it does not fit.

use radgate_radius::text::escaped;
use radgate_radius::value::ValueError;
use radgate_radius::{Attribute, AttributeId, DataType, Octets, known};
use radgate_source::{Diagnostic, Loader, Location};

use crate::Build;
use crate::schedule::Schedule;

/// A value as it stands in a file, with its escapes already read.
pub struct ValueText<'a> {
    pub text: &'a [u8],
    pub expands: bool,
    pub location: &'a Location,
}

/// Why a value cannot be given to an attribute.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ConversionError {
    #[error("`{shown}` does not fit {attribute}: {error}")]
    Plain {
        /// The start of the value, escaped.
        shown: Box<str>,
        attribute: Box<str>,
        error: ValueError,
    },
    #[error("the value does not fit {attribute}: {error}")]
    Secret {
        attribute: Box<str>,
        error: ValueError,
    },
}

/// Reads a literal as the attribute's type, and reports if it does not fit.
pub fn literal_value(
    attribute: &Attribute,
    text: &[u8],
    tag: u8,
    location: &Location,
    build: &Build,
) -> Option<Octets> {
    let error = match attribute.parse(text, tag) {
        Ok(value) => {
            warn_of_likely_mistakes(attribute, text, &value, location, build.loader);
            return Some(value);
        }
        Err(_) if build.loader.has_given_up() => return None,
        Err(error) => error,
    };
    let may_be_misspelt = matches!(error, ValueError::Expected(_));
    let error = ConversionError::new(attribute, text, false, error);
    let mut diagnostic = Diagnostic::error(location, error.to_string());
    if may_be_misspelt {
        let mut names: Vec<_> = attribute.value_names().collect();
        names.sort_unstable();
        diagnostic = diagnostic.choices(&String::from_utf8_lossy(text), names);
    }
    build
        .loader
        .report(diagnostic.hiding_if(attribute.is_secret_value(text)));
    None
}

impl ConversionError {
    #[cold]
    pub(crate) fn new(attribute: &Attribute, text: &[u8], secret: bool, error: ValueError) -> Self {
        let is_secret = secret || attribute.is_secret_value(text);
        let attribute = attribute.name.clone();
        if is_secret {
            return Self::Secret { attribute, error };
        }
        let mut shown = escaped(&text[..text.len().min(64)]);
        if text.len() > 64 {
            shown.push_str("...");
        }
        Self::Plain {
            shown: shown.into(),
            attribute,
            error,
        }
    }
}

/// These may hold `DOMAIN\name`.
const NAMES: [AttributeId; 5] = [
    known::USER_NAME,
    known::STRIPPED_USER_NAME,
    known::GROUP_NAME,
    known::LDAP_GROUP,
    known::SQL_GROUP,
];

/// For literals that fit their attribute's type, but are unlikely to be what was meant. `value` is
/// what `text` was read as.
fn warn_of_likely_mistakes(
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
