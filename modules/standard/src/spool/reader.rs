//! The reading end of a spool. Everything here blocks on the disk.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use super::record::Record;
use super::segment::{self, Framing, HEADER_LENGTH};
use super::store::{PERMISSIONS, Store};

const CURSOR_FILE: &str = "cursor";
const CURSOR_MARK: &str = "radgate spool cursor 1";

/// A point between two records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Position {
    pub(super) segment: u64,
    offset: u64,
}

/// What one read found.
pub(super) struct Chunk {
    /// Each with the position before it.
    pub(super) records: Vec<(Position, Record)>,
    pub(super) end: Position,
}

/// It looks at the files only, so it holds up neither the writer nor the courier.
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

impl Position {
    /// Up to where all has been delivered. If the cursor is lost or damaged, that is the start:
    /// records may then be delivered twice, but none is skipped.
    pub(super) fn load(directory: &Path) -> Self {
        let text = std::fs::read_to_string(directory.join(CURSOR_FILE)).unwrap_or_default();
        let mut numbers = text.lines().skip(1).map(str::parse);
        let (Some(Ok(segment)), Some(Ok(offset))) = (numbers.next(), numbers.next()) else {
            return Self::default();
        };
        let position = Self { segment, offset };
        if position.to_text() == text {
            position
        } else {
            Self::default()
        }
    }

    /// Notes that all before this has been delivered, and frees its space. The cursor is not
    /// flushed, because losing it only repeats records.
    pub(super) fn save(self, store: &Store) -> io::Result<()> {
        store.remove_before(self.segment)?;
        let mut options = OpenOptions::new();
        options
            .write(true)
            .create(true)
            .truncate(false)
            .mode(PERMISSIONS);
        options
            .open(store.directory.join(CURSOR_FILE))?
            .write_all(self.to_text().as_bytes())
    }

    /// Always the same length, so that it can be overwritten in place on a full disk.
    fn to_text(self) -> String {
        let numbers = format!("{:020}\n{:020}\n", self.segment, self.offset);
        format!(
            "{CURSOR_MARK}\n{numbers}{:08x}\n",
            crc32fast::hash(numbers.as_bytes())
        )
    }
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
    let Some(framing) = Framing::from_header(&read_range(0, header_end)?).map_err(in_file)? else {
        keep_damage(&path, &read_range(0, length)?)?;
        return Ok(chunk);
    };
    let start = start.max(header_end);
    let bytes = read_range(start, length)?;
    let (mut done, mut damage) = (0, Vec::new());
    while done < bytes.len() {
        let frame = framing.read_frame(&bytes[done..]);
        match frame.and_then(|(record, length)| Some((Record::decode(record)?, length))) {
            Some((record, length)) => {
                chunk.records.push((at(start + done as u64), record));
                done += length;
            }
            None => {
                damage.push(bytes[done]);
                done += 1;
            }
        }
    }
    if !damage.is_empty() {
        keep_damage(&path, &damage)?;
    }
    Ok(chunk)
}

/// Mostly this is a record that a crash cut short, which was never acknowledged.
fn keep_damage(segment: &Path, bytes: &[u8]) -> io::Result<()> {
    let path = segment.with_extension("damaged");
    let mut options = OpenOptions::new();
    options
        .append(true)
        .create(true)
        .mode(PERMISSIONS)
        .open(&path)?
        .write_all(bytes)?;
    log::warn!(
        "{} bytes of {} are not whole records, and are kept in {}",
        bytes.len(),
        segment.display(),
        path.display()
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use radgate_pipeline::{Code, Request};
    use radgate_radius::{Pair, known};

    use super::super::record::encode;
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
        encode(&request, "default")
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
            bytes[second] = b'S';
            bytes.truncate(bytes.len() - 3);
        });
        assert_eq!(sessions(&store).unwrap(), ["first", "third"]);
        let kept = std::fs::read(spool.path().join("000000000001.damaged")).unwrap();
        assert!(kept.windows(6).any(|window| window == b"Second"));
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
