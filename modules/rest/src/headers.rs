//! The headers that differ from one call to the next.

use data_encoding::BASE64;
use radgate_pipeline::expansion::{Template, Text};
use radgate_pipeline::{Build, Scope};
use radgate_radius::{PairList, known};
use radgate_source::Table;
use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};

/// No message quotes a header, which may hold a token.
#[derive(Debug, thiserror::Error)]
pub(crate) enum HeaderError {
    #[error("a REST-HTTP-Header is not one line of the form `Name: value`")]
    Malformed,
    #[error("a REST-HTTP-Header may not say where the body ends")]
    Framing,
    #[error("`username` has a colon, which basic authentication cannot carry")]
    Colon,
}

/// For basic authentication (RFC 7617).
pub(crate) struct Credentials {
    username: Template,
    password: Password,
}

enum Password {
    Expanded(Template),
    Fixed(Vec<u8>),
}

impl Credentials {
    /// `None` if the call has none, and after a mistake.
    pub(crate) fn load(table: &Table, build: &Build) -> Option<Self> {
        let (username, password) = (table.get("username"), table.get("password"));
        if let (None, Some(alone)) | (Some(alone), None) = (username, password) {
            let message = "basic authentication needs both `username` and `password`";
            build.loader.error(&alone.key_location(), message);
        }
        let (username, password) = (username?, password?);
        let password = if password.is_table() {
            Password::Fixed(password.secret()?)
        } else {
            let compile = || build.template_of(password);
            Password::Expanded(
                build
                    .loader
                    .hiding_if(true, &password.location(), compile)?,
            )
        };
        Some(Self {
            username: build.template_of(username)?,
            password,
        })
    }

    pub(crate) fn header(&self, scope: Scope) -> Result<HeaderValue, HeaderError> {
        let username = self.username.expand(scope).text;
        // Section 2: the service would take what follows it for the start of the password.
        if username.contains(&b':') {
            return Err(HeaderError::Colon);
        }
        let password = match &self.password {
            Password::Expanded(template) => template.expand(scope).text,
            Password::Fixed(password) => Text::from_slice(password),
        };
        let encoded = BASE64.encode(&[&username[..], b":", &password[..]].concat());
        sensitive_value(format!("Basic {encoded}").as_bytes())
    }
}

/// Removes every REST-HTTP-Header, so that a token for one service does not reach the next.
pub(crate) fn take_from(control: &mut PairList) -> Result<HeaderMap, HeaderError> {
    let lines = control.all(known::REST_HTTP_HEADER);
    let headers: Result<Vec<_>, _> = lines.map(|line| parse(&line.value)).collect();
    control.remove_all(known::REST_HTTP_HEADER);
    let mut map = HeaderMap::new();
    for (name, value) in headers? {
        map.try_append(name, value)
            .map_err(|_| HeaderError::Malformed)?;
    }
    Ok(map)
}

fn parse(line: &[u8]) -> Result<(HeaderName, HeaderValue), HeaderError> {
    let mut halves = line.splitn(2, |byte| *byte == b':');
    let name = halves
        .next()
        .and_then(|name| HeaderName::from_bytes(name).ok());
    let (name, value) = name.zip(halves.next()).ok_or(HeaderError::Malformed)?;
    if name == header::CONTENT_LENGTH || name == header::TRANSFER_ENCODING {
        return Err(HeaderError::Framing);
    }
    Ok((name, sensitive_value(value.trim_ascii())?))
}

fn sensitive_value(text: &[u8]) -> Result<HeaderValue, HeaderError> {
    let mut value = HeaderValue::from_bytes(text).map_err(|_| HeaderError::Malformed)?;
    value.set_sensitive(true);
    Ok(value)
}
