//! A web service's answer, as far as HTTP goes.

use radgate_radius::text::{escaped, from_utf8_or_latin_1};
use radgate_source::decode;
use reqwest::header::{CONTENT_ENCODING, CONTENT_TYPE, HeaderMap};
use reqwest::{Response, StatusCode};

const MAX_BODY: usize = 256 << 10;
/// The names of UTF-8, of its ASCII part, and of what [`decode`] turns into it.
const UNICODE_CHARSETS: [&str; 6] = [
    "utf-8", "utf8", "us-ascii", "utf-16", "utf-16le", "utf-16be",
];
const LATIN_1_CHARSETS: [&str; 3] = ["iso-8859-1", "latin1", "windows-1252"];

pub(crate) struct Answer {
    pub(crate) status: StatusCode,
    /// In UTF-8. One that cannot be read matters only with a status whose body is used.
    pub(crate) body: Result<Vec<u8>, BodyError>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BodyError {
    #[error("the answer is longer than {MAX_BODY} octets")]
    TooLong,
    #[error("the answer has the Content-Encoding `{0}`; have the service send it uncompressed")]
    Compressed(String),
    #[error("the answer is in the character set `{0}`; have the service send UTF-8")]
    Charset(String),
    #[error("the answer is not text in UTF-8, and names no other character set")]
    NotText,
}

impl Answer {
    pub(crate) async fn receive(mut response: Response) -> reqwest::Result<Self> {
        let (status, mut octets) = (response.status(), Vec::new());
        while let Some(chunk) = response.chunk().await? {
            if octets.len() + chunk.len() > MAX_BODY {
                let body = Err(BodyError::TooLong);
                return Ok(Self { status, body });
            }
            octets.extend_from_slice(&chunk);
        }
        let body = as_utf8(octets, response.headers());
        Ok(Self { status, body })
    }
}

/// RFC 8259 section 8.1 asks for UTF-8, but Java's servlets default to Latin-1, and .NET and PHP
/// may write a byte-order mark.
fn as_utf8(octets: Vec<u8>, headers: &HeaderMap) -> Result<Vec<u8>, BodyError> {
    let is_compressed = |coding: &&[u8]| !coding.eq_ignore_ascii_case(b"identity");
    let coding = headers.get(CONTENT_ENCODING).map(|value| value.as_bytes());
    // A misconfigured service names its character set there, and the body is plain all the same.
    if let Some(coding) = coding.filter(is_compressed)
        && !octets.is_empty()
        && !octets.trim_ascii_start().starts_with(b"{")
    {
        return Err(BodyError::Compressed(escaped(coding)));
    }
    let octets = decode(octets).map_err(|_| BodyError::NotText)?;
    // Many a label is only a default, and other text is hardly ever valid UTF-8 by chance.
    if str::from_utf8(&octets).is_ok() {
        return Ok(octets);
    }
    let charset = charset(headers).ok_or(BodyError::NotText)?;
    // Windows-1252 differs from Latin-1 in these octets alone.
    let is_latin_1 = !octets.iter().any(|octet| (0x80..0xa0).contains(octet));
    match charset.as_str() {
        name if is_latin_1 && LATIN_1_CHARSETS.contains(&name) => {
            Ok(from_utf8_or_latin_1(&octets).as_bytes().into())
        }
        name if UNICODE_CHARSETS.contains(&name) => Err(BodyError::NotText),
        name => Err(BodyError::Charset(escaped(name.as_bytes()))),
    }
}

/// In lower case (RFC 9110 section 8.3.1).
fn charset(headers: &HeaderMap) -> Option<String> {
    let media_type = headers
        .get(CONTENT_TYPE)?
        .to_str()
        .ok()?
        .to_ascii_lowercase();
    let mut parameters = media_type.split(';').map(str::trim);
    let name = parameters.find_map(|parameter| parameter.strip_prefix("charset="))?;
    Some(name.trim_matches('"').into())
}
