//! Digests are stored raw, in hex or in base64, with nothing to say which.

use std::borrow::Cow;
use std::sync::LazyLock;

use data_encoding::{BASE64_NOPAD, Encoding, HEXLOWER_PERMISSIVE};

/// Also reads passlib's and OpenLDAP's alphabet, which has `.` for `+`.
static LENIENT_BASE64: LazyLock<Encoding> = LazyLock::new(|| {
    let mut specification = BASE64_NOPAD.specification();
    specification.check_trailing_bits = false;
    specification.translate.from.push('.');
    specification.translate.to.push('+');
    specification
        .encoding()
        .expect("`.` is not a base64 symbol")
});

/// The octets of a value that holds at least `min_length` of them. Text too short for that is raw.
///
/// FreeRADIUS decodes once in `authorize` and once in `authenticate`, so hex inside base64, which
/// `base64(md5_hex(password))` makes, works there and is found in real databases.
pub(super) fn decode(value: &[u8], min_length: usize) -> Cow<'_, [u8]> {
    let long_enough = |octets: &Vec<u8>| octets.len() >= min_length;
    let once = |text: &[u8]| {
        let text = text.trim_ascii_end();
        hex(text)
            .filter(long_enough)
            .or_else(|| base64(text).filter(long_enough))
    };
    match once(value) {
        Some(octets) => Cow::Owned(once(&octets).unwrap_or(octets)),
        None => Cow::Borrowed(value),
    }
}

pub(super) fn hex(text: &[u8]) -> Option<Vec<u8>> {
    HEXLOWER_PERMISSIVE.decode(text).ok()
}

/// Reads base64 with or without its padding.
pub(super) fn base64(text: &[u8]) -> Option<Vec<u8>> {
    let unpadded = text.strip_suffix(b"==").or_else(|| text.strip_suffix(b"="));
    LENIENT_BASE64.decode(unpadded.unwrap_or(text)).ok()
}
