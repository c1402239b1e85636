//! The files of a spool: `NUMBER.spool`, each a header and then framed records.
//!
//! The header is the line `radgate spool 1` and four random octets. A frame is the record's length
//! and its CRC-32, both big-endian, then the record. The random octets seed the CRC, so that bytes
//! inside a user's attribute cannot pass for a frame when damage is being skipped.
//!
//! Records can be recovered from a damaged segment. A CRC is linear, so the difference between the
//! stored and the computed one can be followed back to the octet, or the seed, that caused it.

use std::io;
use std::path::{Path, PathBuf};

use foldhash::HashMap;
use jiff::{SignedDuration, Timestamp};

use super::record::Record;

const MAGIC: &[u8] = b"radgate spool ";
const VERSION: &[u8] = b"1\n";
pub(super) const HEADER_LENGTH: usize = MAGIC.len() + VERSION.len() + 4;
pub(super) const FRAME_HEADER_LENGTH: usize = 8;
/// The polynomial of CRC-32, reflected.
const POLYNOMIAL: u32 = 0xedb8_8320;
/// Far more than a packet makes. The longer a record, the likelier that wider damage passes for one
/// octet: for 400 octets, once in 40,000 times.
const MAX_REPAIRABLE: usize = 64 << 10;
/// Half of the least by which damage to a record's first four octets moves its arrival.
const ARRIVAL_TOLERANCE: SignedDuration = SignedDuration::from_millis(1 << 31);

#[derive(Clone, Copy)]
pub(super) struct Framing {
    seed: u32,
}

/// A frame that is whole, but perhaps not valid.
#[derive(Clone, Copy)]
struct Frame<'a> {
    checksum: u32,
    record: &'a [u8],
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
fn has_magic(file: &[u8]) -> bool {
    file.strip_prefix(MAGIC)
        .is_some_and(|rest| rest.starts_with(VERSION))
}

/// The version that the file names, if it is a later one. Such a file is not ours to skip or
/// remove.
pub(super) fn newer_version(file: &[u8]) -> Option<u32> {
    let rest = file.strip_prefix(MAGIC)?;
    let line = &rest[..rest.iter().position(|&octet| octet == b'\n')?];
    let version = str::from_utf8(line).ok()?.parse().ok()?;
    (version > 1).then_some(version)
}

impl<'a> Frame<'a> {
    /// The frame that `bytes` start with.
    fn split(bytes: &'a [u8]) -> Option<Self> {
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
        [MAGIC, VERSION, &self.seed.to_be_bytes()].concat()
    }

    /// The line is not looked at: if it is damaged, the frames show whether the seed is valid.
    pub(super) fn from_header(header: &[u8]) -> Self {
        let seed = header
            .get(MAGIC.len() + VERSION.len()..)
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

    /// The record that `bytes` start with and the length of its frame, if that is whole and valid.
    pub(super) fn read_frame(self, bytes: &[u8]) -> Option<(&[u8], usize)> {
        let Frame { checksum, record } = Frame::split(bytes)?;
        let is_valid = !record.is_empty() && self.checksum(record) == checksum;
        is_valid.then_some((record, FRAME_HEADER_LENGTH + record.len()))
    }

    fn checksum(self, record: &[u8]) -> u32 {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.seed);
        hasher.update(record);
        hasher.finalize()
    }
}

/// The record that `bytes` start with and the length of its frame, if one octet of that is wrong.
pub(super) fn repair_frame(framing: Framing, bytes: &[u8]) -> Option<(Record, usize)> {
    let mut repairs = with_other_lengths(framing, bytes);
    if let Some(frame) = Frame::split(bytes).filter(|frame| frame.record.len() <= MAX_REPAIRABLE) {
        let mut difference = framing.checksum(frame.record) ^ frame.checksum;
        if is_one_octet(difference) {
            repairs.push(frame.record.into());
        }
        for position in (0..frame.record.len()).rev() {
            difference = one_octet_earlier(difference);
            if let Ok(flipped) = u8::try_from(difference) {
                let mut record = frame.record.to_vec();
                record[position] ^= flipped;
                repairs.push(record);
            }
        }
    }
    let [record] = &repairs[..] else {
        return None;
    };
    Some((Record::decode(record)?, FRAME_HEADER_LENGTH + record.len()))
}

/// The framing that the records of a whole `file` agree on, whatever its header says.
pub(super) fn recover_framing(
    file: &[u8],
    stated: Framing,
    modified: Timestamp,
) -> Option<Framing> {
    // For each seed: how many frames it fits, and where the first of them is.
    let mut votes: HashMap<u32, (usize, usize)> = HashMap::default();
    let mut offset = HEADER_LENGTH;
    while offset < file.len() {
        let frame = Frame::split(&file[offset..]);
        match frame.filter(|frame| Record::decode(frame.record).is_some()) {
            Some(frame) if frame.record.len() <= MAX_REPAIRABLE => {
                votes.entry(seed_of(frame, stated)).or_insert((0, offset)).0 += 1;
                offset += FRAME_HEADER_LENGTH + frame.record.len();
            }
            _ => offset += 1,
        }
    }
    let (seed, (count, first)) = votes.into_iter().max_by_key(|(_, (count, _))| *count)?;
    let is_convincing = if count > 1 {
        // Otherwise they may be a user's attribute, inside a first record that a crash cut short.
        first == HEADER_LENGTH || !has_magic(file)
    } else {
        // One frame cannot tell damage to the seed from damage to the time that it starts with.
        let record = Record::decode(Frame::split(&file[first..])?.record)?;
        first == HEADER_LENGTH
            && is_one_octet(seed ^ stated.seed)
            && record.arrival.duration_since(modified).abs() < ARRIVAL_TOLERANCE
    };
    is_convincing.then_some(Framing { seed })
}

/// Whether `rest`, which runs to the end of a file, is what a crash during a write leaves.
pub(super) fn is_torn(rest: &[u8]) -> bool {
    let Some(length) = rest.first_chunk().copied().map(u32::from_be_bytes) else {
        return true;
    };
    let is_cut_short = length as usize <= MAX_REPAIRABLE && Frame::split(rest).is_none();
    is_cut_short || rest.iter().all(|&octet| octet == 0)
}

/// The records that are valid if one octet of the frame's length is changed.
fn with_other_lengths(framing: Framing, bytes: &[u8]) -> Vec<Vec<u8>> {
    let Some((&[a, b, c, d, checksum @ ..], rest)) =
        bytes.split_first_chunk::<FRAME_HEADER_LENGTH>()
    else {
        return Vec::new();
    };
    let stated = u32::from_be_bytes([a, b, c, d]);
    let flips = (0..4).flat_map(|octet| (1..=255_u32).map(move |bits| bits << (8 * octet)));
    flips
        .map(|flip| (stated ^ flip) as usize)
        .filter(|length| (1..=MAX_REPAIRABLE).contains(length))
        .filter_map(|length| rest.get(..length))
        .filter(|record| framing.checksum(record) == u32::from_be_bytes(checksum))
        .map(Vec::from)
        .collect()
}

/// The one seed with which the frame is valid.
fn seed_of(frame: Frame, tried: Framing) -> u32 {
    let at_end = tried.checksum(frame.record) ^ frame.checksum;
    let at_start = (0..frame.record.len()).fold(at_end, |later, _| one_octet_earlier(later));
    tried.seed ^ at_start
}

/// Undoes what one octet of input does to a difference between two CRCs.
fn one_octet_earlier(mut difference: u32) -> u32 {
    for _ in 0..8 {
        difference = match difference >> 31 {
            0 => difference << 1,
            _ => (difference ^ POLYNOMIAL) << 1 | 1,
        };
    }
    difference
}

fn is_one_octet(difference: u32) -> bool {
    let octets = difference.to_be_bytes();
    octets.iter().filter(|&&octet| octet != 0).count() == 1
}
