//! Cuts a detail file or radclient's text into paragraphs, a piece of the file at a time.

use std::io::Read;

use anyhow::{Result, anyhow, bail};
use radgate_source::{DecodeError, decode};

use crate::tools::replay::recorded::{Recorded, Skip, Skipped, Written};

const PIECE_BYTES: u64 = 256 << 10;
/// For a line and for a record. A whole packet takes some tens of KiB at the most.
const MAX_RECORD_BYTES: usize = 1 << 20;

/// A byte-order mark, and the two line ends.
struct Encoding {
    mark: &'static [u8],
    line_ends: [&'static [u8]; 2],
}

struct Paragraphs<'a> {
    deliver: &'a mut dyn FnMut(Recorded),
    lines: u64,
    current: Vec<u8>,
    first_line: u64,
    /// Whether the first record ended with a Timestamp, as each of a detail file does.
    has_timestamps: Option<bool>,
}

pub(super) fn read(
    mut traffic: impl Read,
    start: [u8; 4],
    deliver: &mut dyn FnMut(Recorded),
) -> Result<Skipped> {
    let encoding = Encoding::of(start)?;
    let mut paragraphs = Paragraphs {
        deliver,
        lines: 0,
        current: Vec::new(),
        first_line: 0,
        has_timestamps: None,
    };
    let mut unread = Vec::new();
    loop {
        let is_last = traffic
            .by_ref()
            .take(PIECE_BYTES)
            .read_to_end(&mut unread)?
            == 0;
        let length = if is_last {
            unread.len()
        } else {
            encoding.whole_lines(&unread)
        };
        let piece = encoding.decode(&unread[..length], is_last);
        let piece = piece.map_err(|error| not_text(error, paragraphs.lines as usize))?;
        unread.drain(..length);
        for line in piece.split_inclusive(|&byte| byte == b'\n') {
            paragraphs.add(line)?;
        }
        if is_last {
            return Ok(paragraphs.finish());
        }
        if unread.len() > MAX_RECORD_BYTES {
            bail!(
                "line {} is longer than the limit of 1 MiB",
                paragraphs.lines + 1
            );
        }
    }
}

fn not_text(error: DecodeError, lines_before: usize) -> anyhow::Error {
    match error {
        DecodeError::Binary(line) => anyhow!(
            "it is not pcap or pcapng, and {}",
            DecodeError::Binary(lines_before + line)
        ),
        DecodeError::BrokenUtf16(line) => DecodeError::BrokenUtf16(lines_before + line).into(),
        DecodeError::Utf32 => error.into(),
    }
}

impl Encoding {
    fn of(start: [u8; 4]) -> Result<Self, DecodeError> {
        let (mark, line_ends): (&[u8], [&[u8]; 2]) = match start {
            [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => return Err(DecodeError::Utf32),
            [0xff, 0xfe, ..] | [1..=255, 0, _, 0] => (b"\xff\xfe", [b"\n\0", b"\r\0"]),
            [0xfe, 0xff, ..] | [0, 1..=255, 0, _] => (b"\xfe\xff", [b"\0\n", b"\0\r"]),
            _ => (b"\xef\xbb\xbf", [b"\n", b"\r"]),
        };
        Ok(Self { mark, line_ends })
    }

    fn decode(&self, piece: &[u8], is_last: bool) -> Result<Vec<u8>, DecodeError> {
        let mut marked = [self.mark, piece].concat();
        if is_last {
            return decode(marked);
        }
        // A lone CR ends a line only if something follows it, so a space does for the moment.
        marked.extend(
            self.line_ends[0]
                .iter()
                .map(|&byte| if byte == 0 { 0 } else { b' ' }),
        );
        let mut text = decode(marked)?;
        text.pop();
        Ok(text)
    }

    /// The length up to the start of the last line, so that no CRLF and no character is parted.
    fn whole_lines(&self, bytes: &[u8]) -> usize {
        let [line_feed, carriage_return] = self.line_ends;
        let width = line_feed.len();
        let unit = |index: usize| &bytes[index * width..][..width];
        let starts_line = |&index: &usize| {
            unit(index - 1) == line_feed
                || (unit(index - 1) == carriage_return && !self.line_ends.contains(&unit(index)))
        };
        (1..bytes.len() / width).rfind(starts_line).unwrap_or(0) * width
    }
}

impl Paragraphs<'_> {
    fn add(&mut self, line: &[u8]) -> Result<()> {
        self.lines += 1;
        match line.trim_ascii_start().first() {
            None => self.end_paragraph(),
            Some(b'#') if self.current.is_empty() => {}
            Some(_) => {
                if self.current.is_empty() {
                    self.first_line = self.lines;
                }
                self.current.extend_from_slice(line);
            }
        }
        if self.current.len() > MAX_RECORD_BYTES {
            bail!(
                "the request at line {} is longer than the limit of 1 MiB; an empty line must follow each",
                self.first_line
            );
        }
        Ok(())
    }

    fn end_paragraph(&mut self) {
        if self.current.is_empty() {
            return;
        }
        self.has_timestamps
            .get_or_insert_with(|| has_timestamp(&self.current));
        let (first_line, text) = (self.first_line, self.current.clone());
        self.current.clear();
        (self.deliver)(Recorded::Written(Written { first_line, text }));
    }

    fn finish(mut self) -> Skipped {
        let mut skipped = Skipped::default();
        let is_torn = self.has_timestamps == Some(true) && !has_timestamp(&self.current);
        if is_torn && !self.current.is_empty() {
            let line = self.first_line;
            skipped.count(Skip::CutOff);
            skipped.note(line, format!("line {line}: the last record is cut off"));
        } else {
            self.end_paragraph();
        }
        skipped
    }
}

fn has_timestamp(record: &[u8]) -> bool {
    let mut lines = record.split(|&byte| byte == b'\n');
    lines.any(|line| line.starts_with(b"\tTimestamp = "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_encoding_loses_a_record_between_pieces() {
        let text =
            |end: &str| format!("User-Name = zoë😀{end}NAS-Port = 1{end}{end}").repeat(20_000);
        let utf16 = |unit: fn(u16) -> [u8; 2]| text("\r\n").encode_utf16().flat_map(unit).collect();
        for saved in [
            text("\r\n").into_bytes(),
            text("\r").into_bytes(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ] {
            let mut records = 0;
            let mut check = |recorded| {
                let Recorded::Written(written) = recorded else {
                    panic!("text was taken for a capture")
                };
                assert_eq!(
                    written.text.trim_ascii_end(),
                    "User-Name = zoë😀\nNAS-Port = 1".as_bytes()
                );
                assert_eq!(written.first_line, 3 * records + 1);
                records += 1;
            };
            read(&saved[..], *saved.first_chunk().unwrap(), &mut check).unwrap();
            assert_eq!(records, 20_000);
        }
    }
}
