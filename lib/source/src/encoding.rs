//! The ways in which editors save text: UTF-8 or UTF-16, byte-order marks and line ends.

const BYTE_ORDER_MARK: &str = "\u{feff}";
const DOS_END_OF_FILE: u8 = 0x1a;

/// Why bytes are not a text file.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("it is saved as UTF-32; save it as UTF-8")]
    Utf32,
    #[error("it is damaged UTF-16 at line {0}; save it as UTF-8")]
    BrokenUtf16(usize),
    #[error("it has a NUL byte at line {0}, so it is not a text file")]
    Binary(usize),
}

/// Gives the text with LF line ends and no byte-order mark. UTF-16 becomes UTF-8. Other bytes stay
/// as they are, because names and passwords are octets and a NAS may well send Latin-1.
pub fn decode(mut bytes: Vec<u8>) -> Result<Vec<u8>, DecodeError> {
    if let [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] = bytes[..] {
        return Err(DecodeError::Utf32);
    }
    bytes = match Unit::of(&bytes) {
        Unit::LittleEndian => from_utf16(&bytes, u16::from_le_bytes)?,
        Unit::BigEndian => from_utf16(&bytes, u16::from_be_bytes)?,
        Unit::Byte => bytes,
    };
    if memchr::memchr(b'\r', &bytes).is_some() {
        bytes = with_plain_line_ends(&bytes);
    }
    remove_byte_order_marks(&mut bytes);
    bytes.pop_if(|last| *last == DOS_END_OF_FILE);
    let outside_comment = |at: &usize| {
        let line_start = memchr::memrchr(b'\n', &bytes[..*at]).map_or(0, |end| end + 1);
        memchr::memchr(b'#', &bytes[line_start..*at]).is_none()
    };
    match memchr::memchr(0, &bytes).filter(outside_comment) {
        Some(at) => Err(DecodeError::Binary(line_count(&bytes[..at]))),
        None => Ok(bytes),
    }
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Vec<u8>, DecodeError> {
    let (units, odd_byte) = bytes.as_chunks();
    let mut text = String::with_capacity(units.len());
    for character in char::decode_utf16(units.iter().copied().map(unit)) {
        let broken = |_| DecodeError::BrokenUtf16(line_count(text.as_bytes()));
        let character = character.map_err(broken)?;
        text.push(character);
    }
    match odd_byte {
        [] => Ok(text.into_bytes()),
        _ => Err(DecodeError::BrokenUtf16(line_count(text.as_bytes()))),
    }
}

/// CRLF, a doubled CR before LF, and a lone CR each become one LF.
fn with_plain_line_ends(bytes: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(bytes.len());
    let mut returns = 0;
    for &byte in bytes {
        match byte {
            b'\r' => returns += 1,
            _ => {
                let lone_returns = if byte == b'\n' { 0 } else { returns };
                plain.extend(std::iter::repeat_n(b'\n', lone_returns));
                plain.push(byte);
                returns = 0;
            }
        }
    }
    plain
}

/// Joining files with `cat` leaves a mark at the start of later lines too.
fn remove_byte_order_marks(bytes: &mut Vec<u8>) {
    let mark = BYTE_ORDER_MARK.as_bytes();
    if memchr::memmem::find(bytes, mark).is_none() {
        return;
    }
    let mut cleaned = Vec::with_capacity(bytes.len());
    for mut line in bytes.split_inclusive(|&byte| byte == b'\n') {
        while let Some(rest) = line.strip_prefix(mark) {
            line = rest;
        }
        cleaned.extend_from_slice(line);
    }
    *bytes = cleaned;
}

fn line_count(bytes: &[u8]) -> usize {
    memchr::memchr_iter(b'\n', bytes).count() + 1
}

/// Names the character that `rest` starts with, for an error. The ones that word processors put in
/// look like the right ones, so the name says what to type instead.
pub fn describe_character(rest: &[u8]) -> String {
    let chunk = rest[..rest.len().min(4)].utf8_chunks().next();
    match (chunk.and_then(|chunk| chunk.valid().chars().next()), rest) {
        (Some('\u{a0}' | '\u{2007}' | '\u{202f}'), _) | (None, [0xa0, ..]) => {
            "a non-breaking space (type an ordinary space)".into()
        }
        (Some('\u{2018}'..='\u{201f}'), _) | (None, [0x91..=0x94, ..]) => {
            "a typographic quote (type a straight one)".into()
        }
        (Some('\u{2010}'..='\u{2015}' | '\u{2212}'), _) | (None, [0x96 | 0x97, ..]) => {
            "a typographic dash (type a plain `-`)".into()
        }
        (Some('\n'), _) | (None, []) => "the end of the line".into(),
        (Some(character), _) if character.is_ascii_graphic() => format!("`{character}`"),
        (Some(character), _) => format!("the character U+{:04X}", u32::from(character)),
        (None, [byte, ..]) => format!("the byte 0x{byte:02x}, which is not UTF-8"),
    }
}

/// How a file was saved, so that text can be written back in the same way.
#[derive(Clone, Copy)]
pub struct Encoding {
    unit: Unit,
    has_mark: bool,
    line_end: &'static [u8],
    has_end_of_file: bool,
}

#[derive(Clone, Copy)]
enum Unit {
    Byte,
    LittleEndian,
    BigEndian,
}

impl Unit {
    fn of(bytes: &[u8]) -> Self {
        match bytes {
            [0xff, 0xfe, ..] | [1..=255, 0, _, 0, ..] => Self::LittleEndian,
            [0xfe, 0xff, ..] | [0, 1..=255, 0, _, ..] => Self::BigEndian,
            _ => Self::Byte,
        }
    }
}

impl Encoding {
    /// In a file with mixed line ends, the first one counts.
    pub fn of(saved: &[u8]) -> Self {
        let unit = Unit::of(saved);
        let text = match unit {
            Unit::Byte => saved.to_vec(),
            Unit::LittleEndian => {
                String::from_utf16_lossy(&units(saved, u16::from_le_bytes)).into()
            }
            Unit::BigEndian => String::from_utf16_lossy(&units(saved, u16::from_be_bytes)).into(),
        };
        let first_end = memchr::memchr2(b'\r', b'\n', &text).unwrap_or(text.len());
        let line_end: &[u8] = match text[first_end..] {
            [b'\r', b'\n', ..] | [b'\r', b'\r', b'\n', ..] => b"\r\n",
            [b'\r', ..] => b"\r",
            _ => b"\n",
        };
        Self {
            unit,
            has_mark: text.starts_with(BYTE_ORDER_MARK.as_bytes()),
            line_end,
            has_end_of_file: text.last() == Some(&DOS_END_OF_FILE),
        }
    }

    /// `text` has LF line ends. For UTF-16 it must be UTF-8.
    pub fn encode(self, text: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(text.len());
        if self.has_mark {
            bytes.extend(BYTE_ORDER_MARK.bytes());
        }
        for &byte in text {
            match byte {
                b'\n' => bytes.extend_from_slice(self.line_end),
                _ => bytes.push(byte),
            }
        }
        bytes.extend(self.has_end_of_file.then_some(DOS_END_OF_FILE));
        let to_bytes = match self.unit {
            Unit::Byte => return bytes,
            Unit::LittleEndian => u16::to_le_bytes,
            Unit::BigEndian => u16::to_be_bytes,
        };
        let text = String::from_utf8_lossy(&bytes);
        text.encode_utf16().flat_map(to_bytes).collect()
    }
}

fn units(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Vec<u16> {
    bytes.as_chunks().0.iter().copied().map(unit).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(unit).collect()
    }

    #[test]
    fn every_ordinary_way_of_saving_reads_the_same() {
        for saved in [
            "zoë\nb\n".into(),
            "\u{feff}zoë\r\nb\r\n".into(),
            "zoë\rb\r\r\n\x1a".into(),
            "zoë\n\u{feff}b\n".into(),
            utf16("\u{feff}zoë\r\nb\r\n", u16::to_le_bytes),
            utf16("\u{feff}zoë\nb\n", u16::to_be_bytes),
            utf16("zoë\nb\n", u16::to_le_bytes),
            utf16("zoë\nb\n", u16::to_be_bytes),
        ] {
            assert_eq!(decode(saved).unwrap(), "zoë\nb\n".as_bytes());
        }
    }

    #[test]
    fn legacy_bytes_stay_as_they_are() {
        assert_eq!(decode(b"ren\xe9 # \0".to_vec()).unwrap(), b"ren\xe9 # \0");
    }

    #[test]
    fn what_is_not_text_is_named() {
        assert_eq!(decode(b"ab\ncd\0".to_vec()), Err(DecodeError::Binary(2)));
        assert_eq!(decode(vec![0xff, 0xfe, 0, 0]), Err(DecodeError::Utf32));
        assert_eq!(
            decode(vec![0xff, 0xfe, 97]),
            Err(DecodeError::BrokenUtf16(1))
        );
    }

    #[test]
    fn encoding_undoes_decoding() {
        let files: [Vec<u8>; 7] = [
            Vec::new(),
            b"ren\xe9\nb\n".into(),
            "\u{feff}zoë\r\nb\r\n".into(),
            "zoë\rb\r\x1a".into(),
            utf16("\u{feff}zoë\r\nb\r\n", u16::to_le_bytes),
            utf16("\u{feff}zoë\nb\n", u16::to_be_bytes),
            utf16("zoë\nb\n", u16::to_le_bytes),
        ];
        for saved in files {
            let text = decode(saved.clone()).unwrap();
            assert_eq!(Encoding::of(&saved).encode(&text), saved);
        }
    }
}
