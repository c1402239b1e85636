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
const FRAME_HEADER_LENGTH: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct Framing {
    seed: u32,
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

impl Framing {
    pub(super) fn random() -> Self {
        Self {
            seed: rand::random(),
        }
    }

    pub(super) fn header(self) -> Vec<u8> {
        [MARK, VERSION, &self.seed.to_be_bytes()].concat()
    }

    /// `None` for a header that is damaged. One of another version is an error: it is not ours to
    /// skip or to remove.
    pub(super) fn from_header(header: &[u8]) -> io::Result<Option<Self>> {
        let Some(rest) = header
            .strip_prefix(MARK)
            .filter(|_| header.len() >= HEADER_LENGTH)
        else {
            return Ok(None);
        };
        match rest
            .strip_prefix(VERSION)
            .and_then(|rest| rest.first_chunk())
        {
            Some(seed) => Ok(Some(Self {
                seed: u32::from_be_bytes(*seed),
            })),
            None => Err(io::Error::other(
                "it was written by a newer version of radgate",
            )),
        }
    }

    pub(super) fn append_frame(self, record: &[u8], out: &mut Vec<u8>) {
        out.extend((record.len() as u32).to_be_bytes());
        out.extend(self.checksum(record).to_be_bytes());
        out.extend_from_slice(record);
    }

    /// The record that `bytes` start with and the length of its frame, if that is whole and sound.
    pub(super) fn read_frame(self, bytes: &[u8]) -> Option<(&[u8], usize)> {
        let (length, rest) = bytes.split_first_chunk()?;
        let (checksum, rest) = rest.split_first_chunk()?;
        let record = rest.get(..u32::from_be_bytes(*length) as usize)?;
        let is_sound = !record.is_empty() && self.checksum(record) == u32::from_be_bytes(*checksum);
        is_sound.then_some((record, FRAME_HEADER_LENGTH + record.len()))
    }

    fn checksum(self, record: &[u8]) -> u32 {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.seed);
        hasher.update(record);
        hasher.finalize()
    }
}
