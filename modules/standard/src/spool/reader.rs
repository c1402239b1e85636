//! Reads the records of a spool. Everything here blocks on the disk.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use jiff::Timestamp;

use super::record::Record;
use super::segment::{self, Framing, HEADER_LENGTH};
use super::store::{PERMISSIONS, Position, Store};

/// What one read found.
pub(super) struct Chunk {
    /// Each with the position before it.
    pub(super) records: Vec<(Position, Record)>,
    pub(super) end: Position,
}

/// What a part of a segment holds.
#[derive(Default)]
struct Contents {
    /// Each with its offset in that part.
    records: Vec<(usize, Record)>,
    /// How many of them had a damaged octet.
    repaired: usize,
    unreadable: Vec<u8>,
    /// Whether that is more than the end of a write that a crash cut short.
    has_loss: bool,
}

/// It looks at the files only, so it blocks neither the writer nor the delivery task.
pub(super) fn undelivered_bytes(directory: &Path) -> u64 {
    let cursor = Position::load(directory);
    let segments = segment::list(directory).unwrap_or_default();
    let open = segments
        .iter()
        .filter(|(number, _)| *number >= cursor.segment);
    let rests = open.map(|&(number, length)| {
        let delivered = if number == cursor.segment {
            cursor.offset
        } else {
            0
        };
        length.saturating_sub(delivered.max(HEADER_LENGTH as u64))
    });
    rests.sum()
}

/// Reads the rest of one segment. When there is nothing more, the chunk ends where it began.
pub(super) fn read(store: &Store, from: Position) -> io::Result<Chunk> {
    let mut chunk = Chunk {
        records: Vec::new(),
        end: from,
    };
    let Some((number, length, is_complete)) = store.segment_from(from.segment)? else {
        return Ok(chunk);
    };
    let at = |offset| Position {
        segment: number,
        offset,
    };
    let start = if number == from.segment {
        from.offset.min(length)
    } else {
        0
    };
    chunk.end = if is_complete {
        Position {
            segment: number + 1,
            offset: 0,
        }
    } else {
        at(length)
    };
    if start == length {
        return Ok(chunk);
    }

    let path = segment::path(&store.directory, number);
    let in_file = |error: io::Error| io::Error::other(format!("{}: {error}", path.display()));
    let file = File::open(&path).map_err(in_file)?;
    let read_range = |start: u64, end: u64| {
        let mut bytes = vec![0; (end - start) as usize];
        file.read_exact_at(&mut bytes, start)
            .map(|()| bytes)
            .map_err(in_file)
    };
    let header_end = length.min(HEADER_LENGTH as u64);
    let header = read_range(0, header_end)?;
    if let Some(version) = segment::newer_version(&header) {
        return Err(in_file(io::Error::other(format!(
            "it is of version {version}, from a newer version of radgate. If none has run here, that \
             digit is damaged, and this mends it: printf 1 | dd bs=1 seek=14 conv=notrunc of={}",
            path.display()
        ))));
    }
    let start = start.max(header_end);
    let bytes = read_range(start, length)?;
    let stated = Framing::from_header(&header);
    let (mut framing, mut contents) = (stated, Contents::of(&bytes, stated));
    if contents.records.len() == contents.repaired {
        let modified = file.metadata().and_then(|about| about.modified());
        let modified = Timestamp::try_from(modified.map_err(in_file)?).unwrap_or_default();
        if let Some(recovered) = segment::recover_framing(&read_range(0, length)?, stated, modified)
        {
            (framing, contents) = (recovered, Contents::of(&bytes, recovered));
        }
    }
    if start == header_end && !contents.records.is_empty() && header != framing.header() {
        tracing::warn!(
            "the header of {} is damaged, and its records are read without it",
            path.display()
        );
    }
    if contents.records.is_empty() && start == header_end {
        contents.unreadable.splice(..0, header);
    }
    contents.report(&path)?;
    let records = contents.records.into_iter();
    chunk
        .records
        .extend(records.map(|(offset, record)| (at(start + offset as u64), record)));
    Ok(chunk)
}

impl Contents {
    fn of(bytes: &[u8], framing: Framing) -> Self {
        let mut contents = Self::default();
        // Only where a frame is due is a repair worth trying, or to be trusted.
        let (mut offset, mut is_frame_due) = (0, true);
        while offset < bytes.len() {
            let rest = &bytes[offset..];
            let frame = framing.read_frame(rest);
            let mut found =
                frame.and_then(|(record, length)| Some((Record::decode(record)?, length)));
            if found.is_none() && is_frame_due {
                found = segment::repair_frame(framing, rest);
                contents.repaired += usize::from(found.is_some());
                contents.has_loss |= found.is_none() && !segment::is_torn(rest);
            }
            is_frame_due = found.is_some();
            if let Some((record, length)) = found {
                contents.has_loss |= !contents.unreadable.is_empty();
                contents.records.push((offset, record));
                offset += length;
            } else {
                contents.unreadable.push(rest[0]);
                offset += 1;
            }
        }
        contents
    }

    /// Logs any damage, and keeps what is unreadable.
    fn report(&self, segment: &Path) -> io::Result<()> {
        let shown = segment.display();
        if self.repaired > 0 {
            tracing::warn!(
                "{shown} is damaged: {} of its records had a wrong octet, and are repaired",
                self.repaired
            );
        }
        if self.unreadable.is_empty() {
            return Ok(());
        }
        let path = segment.with_extension("damaged");
        let mut options = OpenOptions::new();
        options.append(true).create(true).mode(PERMISSIONS);
        options.open(&path)?.write_all(&self.unreadable)?;
        let (count, path) = (self.unreadable.len(), path.display());
        if self.has_loss {
            tracing::error!(
                "acknowledged records may be lost: {count} bytes of {shown} are damaged beyond repair, and are kept in {path}"
            );
        } else {
            tracing::warn!(
                "{count} bytes of {shown} are not whole records, and are kept in {path}"
            );
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use radgate_pipeline::{Code, Request};
    use radgate_radius::{Pair, known};

    use super::super::record::encode;
    use super::super::store::CURSOR_FILE;
    use super::*;

    /// A spool that an earlier run has left, holding the given sessions.
    fn spool_with(sessions: &[&str]) -> tempfile::TempDir {
        let directory = tempfile::tempdir().unwrap();
        let framing = Framing::random();
        let mut bytes = framing.header();
        for session in sessions {
            framing.append_frame(&record_of(session), &mut bytes);
        }
        std::fs::write(segment::path(directory.path(), 1), bytes).unwrap();
        directory
    }

    fn record_of(session: &str) -> Vec<u8> {
        let mut request = Request::default();
        request
            .lists
            .request
            .push(Pair::new(known::ACCT_SESSION_ID, session));
        encode(&request, "default", true)
    }

    fn sessions(store: &Store) -> io::Result<Vec<String>> {
        let (mut position, mut found) = (Position::load(&store.directory), Vec::new());
        loop {
            let chunk = read(store, position)?;
            let values = chunk
                .records
                .iter()
                .map(|(_, record)| &record.attributes[0].value);
            found.extend(values.map(|value| String::from_utf8_lossy(value).into_owned()));
            if std::mem::replace(&mut position, chunk.end) == chunk.end {
                return Ok(found);
            }
        }
    }

    fn edit_segment(directory: &Path, edit: impl FnOnce(&mut Vec<u8>)) -> Store {
        let path = segment::path(directory, 1);
        let mut bytes = std::fs::read(&path).unwrap();
        edit(&mut bytes);
        std::fs::write(path, bytes).unwrap();
        Store::new(directory.into())
    }

    #[test]
    fn damage_costs_only_the_damaged_record() {
        let spool = spool_with(&["first", "second", "third", "torn"]);
        let store = edit_segment(spool.path(), |bytes| {
            let second = bytes
                .windows(6)
                .position(|window| window == b"second")
                .unwrap();
            bytes[second..][..2].copy_from_slice(b"SE");
            bytes.truncate(bytes.len() - 3);
        });
        assert_eq!(sessions(&store).unwrap(), ["first", "third"]);
        let kept = std::fs::read(spool.path().join("000000000001.damaged")).unwrap();
        assert!(kept.windows(6).any(|window| window == b"SEcond"));
    }

    /// It has the sessions `first`, `second` and `third`.
    const VERSION_1: &[u8] = include_bytes!("../../../../tests/cases/spool/version-1.spool");

    /// Each record of a file, as a server would write it again.
    fn records_in(directory: &Path, file: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        std::fs::write(segment::path(directory, 1), file)?;
        let records = read(&Store::new(directory.into()), Position::default())?.records;
        let encoded = records
            .iter()
            .map(|(_, record)| encode(&record.to_request(), &record.site, true));
        Ok(encoded.collect())
    }

    #[test]
    fn one_damaged_octet_costs_nothing_wherever_it_is() {
        let spool = tempfile::tempdir().unwrap();
        let mut request = Request::default();
        request.time = Timestamp::now() - jiff::SignedDuration::from_secs(5);
        let framing = Framing::random();
        let mut lone_record = framing.header();
        framing.append_frame(&encode(&request, "default", true), &mut lone_record);
        for (file, count) in [(VERSION_1, 3), (&lone_record, 1)] {
            let sound = records_in(spool.path(), file).unwrap();
            assert_eq!(sound.len(), count);
            for position in 0..file.len() {
                for flipped in [0x01, 0x20, 0x80, 0xff] {
                    let mut damaged = file.to_vec();
                    damaged[position] ^= flipped;
                    let found = records_in(spool.path(), &damaged).unwrap();
                    assert!(
                        found == sound,
                        "{flipped:#x} at {position} of {count} records"
                    );
                }
            }
        }
    }

    #[test]
    fn a_lost_header_costs_only_the_records_lost_with_it() {
        let spool = tempfile::tempdir().unwrap();
        let sound = records_in(spool.path(), VERSION_1).unwrap();
        for (zeros, kept) in [(0..20, 0), (16..20, 0), (0..100, 1)] {
            let mut damaged = VERSION_1.to_vec();
            damaged[zeros].fill(0);
            assert_eq!(records_in(spool.path(), &damaged).unwrap(), sound[kept..]);
        }
    }

    #[test]
    fn a_file_that_is_cut_short_gives_its_whole_records() {
        let spool = tempfile::tempdir().unwrap();
        let sound = records_in(spool.path(), VERSION_1).unwrap();
        for length in 0..VERSION_1.len() {
            let mut end = HEADER_LENGTH;
            let whole = sound.iter().take_while(|record| {
                end += segment::FRAME_HEADER_LENGTH + record.len();
                end <= length
            });
            let whole: Vec<_> = whole.cloned().collect();
            assert_eq!(
                records_in(spool.path(), &VERSION_1[..length]).unwrap(),
                whole
            );
        }
    }

    #[test]
    fn frames_inside_an_attribute_do_not_pass_for_records() {
        let (framing, mut forged) = (Framing::random(), Vec::new());
        for _ in 0..2 {
            framing.append_frame(&record_of("forged"), &mut forged);
        }
        let mut request = Request::default();
        request.lists.request.push(Pair::new(known::CLASS, &forged));
        let framing = Framing::random();
        let mut torn = framing.header();
        framing.append_frame(&encode(&request, "default", true), &mut torn);
        torn.pop();
        let spool = tempfile::tempdir().unwrap();
        assert!(records_in(spool.path(), &torn).unwrap().is_empty());
    }

    #[test]
    fn a_newer_version_is_left_alone() {
        let spool = spool_with(&["first"]);
        let store = edit_segment(spool.path(), |bytes| bytes[14] = b'2');
        assert!(
            sessions(&store)
                .unwrap_err()
                .to_string()
                .contains("newer version")
        );
    }

    #[test]
    fn a_damaged_cursor_repeats_records_instead_of_skipping_them() {
        let spool = spool_with(&["first", "second"]);
        let store = Store::new(spool.path().into());
        read(&store, Position::default()).unwrap().records[1]
            .0
            .save(&store)
            .unwrap();
        assert_eq!(sessions(&store).unwrap(), ["second"]);
        let cursor = spool.path().join(CURSOR_FILE);
        let text = std::fs::read_to_string(&cursor).unwrap();
        std::fs::write(cursor, text.replacen("01\n", "09\n", 1)).unwrap();
        assert_eq!(sessions(&store).unwrap(), ["first", "second"]);
    }

    #[tokio::test]
    async fn new_records_follow_old_ones_until_the_spool_is_full() {
        let spool = spool_with(&["old"]);
        let store = Arc::new(Store::new(spool.path().into()));
        let mut request = Request::default();
        assert_eq!(
            store
                .append(record_of("new"), 1 << 20)
                .code(&mut request)
                .await,
            Code::Ok
        );
        assert_eq!(
            store
                .append(record_of("extra"), 100)
                .code(&mut request)
                .await,
            Code::Fail
        );
        assert_eq!(sessions(&store).unwrap(), ["old", "new"]);
        let error = sessions(&Store::new(spool.path().into())).unwrap_err();
        assert!(error.to_string().contains("another server"));
    }
}
