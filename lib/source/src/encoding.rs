//! Writes text back the way that its file was saved, undoing [`super::decode`].

const MARK: char = '\u{feff}';
const DOS_END_OF_FILE: u8 = 0x1a;

/// How a file was saved.
#[derive(Clone, Copy)]
pub struct Encoding {
    unit: Unit,
    has_mark: bool,
    line_end: &'static [u8],
    has_end_of_file: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Unit {
    Byte,
    LittleEndian,
    BigEndian,
}

impl Unit {
    pub(super) fn of(bytes: &[u8]) -> Self {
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
            has_mark: text.starts_with(MARK.to_string().as_bytes()),
            line_end,
            has_end_of_file: text.last() == Some(&DOS_END_OF_FILE),
        }
    }

    /// `text` has LF line ends. For UTF-16 it must be UTF-8.
    pub fn encode(self, text: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(text.len());
        if self.has_mark {
            bytes.extend(MARK.to_string().bytes());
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
    use crate::decode;

    #[test]
    fn encoding_undoes_decoding() {
        let utf16 =
            |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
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
