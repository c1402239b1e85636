//! Octets as text that a column can hold.

use std::fmt::Write;

/// What cannot be stored becomes `=` and two hex digits, the form that FreeRADIUS's rows have.
#[derive(Clone, Default)]
pub(crate) struct Encoding {
    /// If present, every other ASCII character is encoded too.
    pub(crate) safe_characters: Option<Box<str>>,
}

impl Encoding {
    pub(crate) fn encode(&self, octets: &[u8]) -> String {
        let mut text = String::with_capacity(octets.len());
        for chunk in octets.utf8_chunks() {
            for character in chunk.valid().chars() {
                if self.keeps(character) {
                    text.push(character);
                } else {
                    push_encoded(character as u8, &mut text);
                }
            }
            for &octet in chunk.invalid() {
                push_encoded(octet, &mut text);
            }
        }
        text
    }

    fn keeps(&self, character: char) -> bool {
        match &self.safe_characters {
            _ if character == '\0' => false,
            Some(safe) if character.is_ascii() => safe.contains(character),
            _ => true,
        }
    }
}

/// For a column whose character set lacks some of the text.
pub(crate) fn as_ascii(text: &str) -> String {
    let mut ascii = String::with_capacity(text.len());
    for octet in text.bytes() {
        if octet.is_ascii() {
            ascii.push(octet.into());
        } else {
            push_encoded(octet, &mut ascii);
        }
    }
    ascii
}

fn push_encoded(octet: u8, text: &mut String) {
    let _ = write!(text, "={octet:02X}");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_not_text_is_encoded_by_default() {
        let encoded = Encoding::default().encode(b"o'n\xc3\xa9il=\0\xff");
        assert_eq!(encoded, "o'néil==00=FF");
        assert_eq!(as_ascii(&encoded), "o'n=C3=A9il==00=FF");
    }

    #[test]
    fn safe_characters_limit_ascii_alone() {
        let safe_characters = Some("noil".into());
        let encoded = Encoding { safe_characters }.encode("o'néil=".as_bytes());
        assert_eq!(encoded, "o=27néil=3D");
    }
}
