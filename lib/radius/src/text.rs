//! Octets as text that is safe to print, and back.

use std::fmt::{self, Write};

use smallvec::SmallVec;

pub use crate::sensitive::HIDDEN;

/// A buffer that text can be added to without failing.
pub trait Append: Sized {
    fn append_bytes(&mut self, bytes: &[u8]);

    fn append_number(&mut self, number: u64) {
        self.append_bytes(itoa::Buffer::new().format(number).as_bytes());
    }

    fn append_display(&mut self, value: impl fmt::Display) {
        struct Adapter<'a, T>(&'a mut T);
        impl<T: Append> Write for Adapter<'_, T> {
            fn write_str(&mut self, text: &str) -> fmt::Result {
                self.0.append_bytes(text.as_bytes());
                Ok(())
            }
        }
        // The adapter never fails, and a value that does has nothing more to add.
        let _ = write!(Adapter(self), "{value}");
    }
}

impl Append for Vec<u8> {
    #[inline]
    fn append_bytes(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

impl<const N: usize> Append for SmallVec<[u8; N]> {
    #[inline]
    fn append_bytes(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

/// Appends lower-case hex, without `0x`.
pub fn append_hex(octets: &[u8], out: &mut impl Append) {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    for octet in octets {
        let (high, low) = (usize::from(octet >> 4), usize::from(octet & 15));
        out.append_bytes(&[DIGITS[high], DIGITS[low]]);
    }
}

/// Appends `text` so that it is valid UTF-8, stays on one line and cannot end a quotation.
/// [`unescape`] gives the same bytes back.
pub fn append_escaped(text: &[u8], out: &mut impl Append) {
    let is_plain = |byte: &u8| matches!(byte, b' '..=b'~') && !matches!(byte, b'"' | b'\\');
    if text.iter().all(is_plain) {
        return out.append_bytes(text);
    }
    for chunk in text.utf8_chunks() {
        for character in chunk.valid().chars() {
            let mut buffer = [0; 4];
            let encoded = character.encode_utf8(&mut buffer).as_bytes();
            match character {
                '"' => out.append_bytes(b"\\\""),
                '\\' => out.append_bytes(b"\\\\"),
                '\n' => out.append_bytes(b"\\n"),
                '\r' => out.append_bytes(b"\\r"),
                '\t' => out.append_bytes(b"\\t"),
                _ if misleads_a_reader(character) => append_octal(encoded, out),
                _ => out.append_bytes(encoded),
            }
        }
        append_octal(chunk.invalid(), out);
    }
}

pub fn append_quoted(text: &[u8], out: &mut impl Append) {
    out.append_bytes(b"\"");
    append_escaped(text, out);
    out.append_bytes(b"\"");
}

/// [`append_escaped`] into a new string.
pub fn escaped(text: &[u8]) -> String {
    let mut out = Vec::new();
    append_escaped(text, &mut out);
    String::from_utf8_lossy(&out).into_owned()
}

/// What is not UTF-8 is taken as Latin-1. A replacement character would make different names and
/// passwords equal.
pub fn from_utf8_or_latin_1(octets: &[u8]) -> String {
    match str::from_utf8(octets) {
        Ok(text) => text.to_owned(),
        Err(_) => octets.iter().copied().map(char::from).collect(),
    }
}

/// Controls, the Unicode line separators, and the marks that reorder text.
pub fn misleads_a_reader(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn append_octal(bytes: &[u8], out: &mut impl Append) {
    for byte in bytes {
        out.append_display(format_args!("\\{byte:03o}"));
    }
}

/// Reads the escapes `\\ \" \' \n \r \t`, a backtick and three octal digits. Any other backslash
/// stays.
pub fn unescape(text: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(text.len());
    let mut rest = text;
    while let Some(&first) = rest.first() {
        let (byte, length) = match *rest {
            [b'\\', same @ (b'\\' | b'"' | b'\'' | b'`'), ..] => (same, 2),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), 4)
            }
            _ => (first, 1),
        };
        out.push(byte);
        rest = &rest[length..];
    }
    out
}
