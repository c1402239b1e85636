//! A spool's directory: appends records to its segments, and keeps the cursor that says how far
//! they have been delivered.

use std::collections::BTreeMap;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::segment::{self, Framing};
use crate::appender::{create_parents, sync_parent};
use crate::batch_thread::{BatchThread, Completion, PendingWrite, RateLimitedLog, WriteError};

/// Disk space is freed one segment at a time.
const SEGMENT_BYTES: u64 = 512 << 10;
pub(super) const PERMISSIONS: u32 = 0o600;
pub(super) const CURSOR_FILE: &str = "cursor";
const CURSOR_MAGIC: &str = "radgate spool cursor 1";

pub(super) struct Store {
    pub(super) directory: PathBuf,
    /// Notified whenever there is more to read.
    pub(super) appended: Notify,
    opened: Mutex<Option<Opened>>,
    thread: BatchThread<(Vec<u8>, u64)>,
}

struct Opened {
    /// Keeps a second server out of the directory.
    _lock: File,
    /// How much of each segment is on stable storage. Nothing beyond that is ever read.
    lengths: BTreeMap<u64, u64>,
    /// The segment that is being written, or else the next one.
    newest: u64,
}

/// The segment that is being written. After a start or a fault it is always a new one, so nothing
/// is ever appended behind a torn record.
struct Tail {
    file: File,
    number: u64,
    length: u64,
    framing: Framing,
}

/// A point between two records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Position {
    pub(super) segment: u64,
    pub(super) offset: u64,
}

impl Store {
    pub(super) fn new(directory: PathBuf) -> Self {
        Self {
            directory,
            appended: Notify::new(),
            opened: Mutex::new(None),
            thread: BatchThread::default(),
        }
    }

    /// The record fails if the spool already holds `max_bytes`.
    pub(super) fn append(self: &Arc<Self>, record: Vec<u8>, max_bytes: u64) -> PendingWrite {
        self.thread.submit((record, max_bytes), || {
            let store = self.clone();
            let (mut tail, mut error_log) = (None, RateLimitedLog::default());
            move |batch: Vec<((Vec<u8>, u64), Completion)>| {
                let (records, completions): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
                let result = store.write(&mut tail, &records);
                let result = result.map_err(|error| {
                    let directory = store.directory.clone();
                    Arc::new(WriteError::Spool { directory, error })
                });
                error_log.log_if_error(&result);
                completions
                    .into_iter()
                    .for_each(|completion| completion.send(&result));
                store.appended.notify_one();
            }
        })
    }

    /// The first segment from `number` on: its number, its length, and whether it is complete.
    pub(super) fn segment_from(&self, number: u64) -> io::Result<Option<(u64, u64, bool)>> {
        if self.opened.lock().is_none() && !self.directory.exists() {
            return Ok(None);
        }
        self.with_opened(|opened| {
            let (&number, &length) = opened.lengths.range(number..).next()?;
            Some((number, length, number < opened.newest))
        })
    }

    /// Removes the segments before `number`.
    pub(super) fn remove_before(&self, number: u64) -> io::Result<()> {
        while let Some((oldest, ..)) = self
            .segment_from(0)?
            .filter(|(oldest, ..)| *oldest < number)
        {
            match std::fs::remove_file(segment::path(&self.directory, oldest)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => self.with_opened(|opened| opened.lengths.remove(&oldest))?,
            };
        }
        Ok(())
    }

    fn write(&self, tail: &mut Option<Tail>, records: &[(Vec<u8>, u64)]) -> io::Result<()> {
        let held: u64 = self.with_opened(|opened| opened.lengths.values().sum())?;
        if records.iter().any(|(_, max_bytes)| held >= *max_bytes) {
            return Err(io::Error::other("it holds max_megabytes already"));
        }
        let mut current = match tail.take() {
            Some(current) => current,
            None => self.create_segment()?,
        };
        let mut bytes = if current.length == 0 {
            current.framing.header()
        } else {
            Vec::new()
        };
        for (record, _) in records {
            current.framing.append_frame(record, &mut bytes);
        }
        let written = current
            .file
            .write_all_at(&bytes, current.length)
            .and_then(|()| current.file.sync_data());
        let is_usable = match written {
            Ok(()) => {
                current.length += bytes.len() as u64;
                current.length < SEGMENT_BYTES
            }
            // Closing the segment lets it be removed once delivered, which a full disk needs.
            Err(_) => current.file.set_len(current.length).is_ok() && current.length == 0,
        };
        self.with_opened(|opened| {
            opened.lengths.insert(current.number, current.length);
            opened.newest = current.number + u64::from(!is_usable);
        })?;
        *tail = is_usable.then_some(current);
        written
    }

    fn create_segment(&self) -> io::Result<Tail> {
        let number = self.with_opened(|opened| opened.newest)?;
        let path = segment::path(&self.directory, number);
        let mut options = OpenOptions::new();
        let file = options
            .write(true)
            .create(true)
            .truncate(true)
            .mode(PERMISSIONS)
            .open(&path)?;
        sync_parent(&path)?;
        Ok(Tail {
            file,
            number,
            length: 0,
            framing: Framing::random(),
        })
    }

    fn with_opened<T>(&self, use_it: impl FnOnce(&mut Opened) -> T) -> io::Result<T> {
        let mut opened = self.opened.lock();
        let opened = match &mut *opened {
            Some(opened) => opened,
            closed => closed.insert(self.open()?),
        };
        Ok(use_it(opened))
    }

    fn open(&self) -> io::Result<Opened> {
        create_parents(&segment::path(&self.directory, 0), PERMISSIONS)?;
        let lock = File::open(&self.directory)?;
        lock.try_lock()
            .map_err(|_| io::Error::other("another server is using it"))?;
        let lengths: BTreeMap<_, _> = segment::list(&self.directory)?.into_iter().collect();
        // Beyond the reader's position too, or the new records would count as delivered.
        let last = lengths.keys().last().copied().unwrap_or(0);
        let newest = last.max(Position::load(&self.directory).segment) + 1;
        Ok(Opened {
            _lock: lock,
            lengths,
            newest,
        })
    }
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
            "{CURSOR_MAGIC}\n{numbers}{:08x}\n",
            crc32fast::hash(numbers.as_bytes())
        )
    }
}
