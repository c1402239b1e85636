//! The files of a spool: `NUMBER.spool`, each a header and then framed records.
//!
//! The header is the line `radgate spool 1` and four random octets. A frame is the record's length
//! and its CRC-32, both big-endian, then the record. The random octets seed the CRC, so that bytes
//! inside a user's attribute cannot pass for a frame when damage is being skipped.

use std::io;
use std::path::{Path, PathBuf};

const MARK: &[u8] = b"radgate spool ";
const VERSION: &[u8] = b"1\n";
pub(super) const HEADER_LENGTH: usize = MARK.len() + VERSION.len() + 4;
pub(super) const FRAME_HEADER_LENGTH: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct Framing {
    pub(super) seed: u32,
}

/// A frame that is whole, but perhaps not sound.
#[derive(Clone, Copy)]
pub(super) struct Frame<'a> {
    pub(super) checksum: u32,
    pub(super) record: &'a [u8],
}

pub(super) fn path(directory: &Path, number: u64) -> PathBuf {
    directory.join(format!("{number:012}.spool"))
}

/// The numbers and the sizes of the segments, oldest first.
pub(super) fn list(directory: &Path) -> io::Result<Vec<(u64, u64)>> {
    let mut segments = Vec::new();
    for entry in std::fs::read_dir(directory)? {
        let entry = entry?;
        let name = entry.file_name();
        if let Some(number) = name
            .to_str()
            .and_then(|name| name.strip_suffix(".spool")?.parse().ok())
        {
            segments.push((number, entry.metadata()?.len()));
        }
    }
    segments.sort_unstable();
    Ok(segments)
}

/// Whether the file begins with this version's line.
pub(super) fn has_mark(file: &[u8]) -> bool {
    file.strip_prefix(MARK)
        .is_some_and(|rest| rest.starts_with(VERSION))
}

/// The version that the file names, if it is a later one. Such a file is not ours to skip or remove.
pub(super) fn newer_version(file: &[u8]) -> Option<u32> {
    let rest = file.strip_prefix(MARK)?;
    let line = &rest[..rest.iter().position(|&octet| octet == b'\n')?];
    let version = str::from_utf8(line).ok()?.parse().ok()?;
    (version > 1).then_some(version)
}

impl<'a> Frame<'a> {
    /// The frame that `bytes` start with.
    pub(super) fn split(bytes: &'a [u8]) -> Option<Self> {
        let (length, rest) = bytes.split_first_chunk()?;
        let (checksum, rest) = rest.split_first_chunk()?;
        Some(Self {
            checksum: u32::from_be_bytes(*checksum),
            record: rest.get(..u32::from_be_bytes(*length) as usize)?,
        })
    }
}

impl Framing {
    pub(super) fn random() -> Self {
        Self {
            seed: rand::random(),
        }
    }

    pub(super) fn header(self) -> Vec<u8> {
        [MARK, VERSION, &self.seed.to_be_bytes()].concat()
    }

    /// The line is not looked at: if it is damaged, the frames show whether the seed is sound.
    pub(super) fn from_header(header: &[u8]) -> Self {
        let seed = header
            .get(MARK.len() + VERSION.len()..)
            .and_then(<[u8]>::first_chunk);
        Self {
            seed: seed.copied().map_or(0, u32::from_be_bytes),
        }
    }

    pub(super) fn append_frame(self, record: &[u8], out: &mut Vec<u8>) {
        out.extend((record.len() as u32).to_be_bytes());
        out.extend(self.checksum(record).to_be_bytes());
        out.extend_from_slice(record);
    }

    /// The record that `bytes` start with and the length of its frame, if that is whole and sound.
    pub(super) fn read_frame(self, bytes: &[u8]) -> Option<(&[u8], usize)> {
        let Frame { checksum, record } = Frame::split(bytes)?;
        let is_sound = !record.is_empty() && self.checksum(record) == checksum;
        is_sound.then_some((record, FRAME_HEADER_LENGTH + record.len()))
    }

    pub(super) fn checksum(self, record: &[u8]) -> u32 {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.seed);
        hasher.update(record);
        hasher.finalize()
    }
}
