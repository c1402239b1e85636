//! Appends records to files that other programs read and rotate.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use radgate_pipeline::expansion::Template;
use radgate_pipeline::{Build, Scope};
use radgate_radius::text::append_hex;
use radgate_source::Table;

use crate::batch_thread::{BatchThread, Completion, PendingWrite, RateLimitedLog, WriteError};

const LOCK_ATTEMPTS: u32 = 200;
const LOCK_PAUSE: Duration = Duration::from_millis(5);
/// Longer than any record: 4096 octets, each escaped to four bytes, and their names.
const LONGEST_RECORD: u64 = 256 * 1024;

#[derive(Default)]
pub(crate) struct Appender(BatchThread<Record>);

struct Record {
    path: Arc<Path>,
    format: FileFormat,
    text: Vec<u8>,
}

impl Appender {
    pub(crate) fn append(
        &self,
        path: Arc<Path>,
        format: FileFormat,
        text: Vec<u8>,
    ) -> PendingWrite {
        self.0.submit(Record { path, format, text }, || {
            let mut error_log = RateLimitedLog::default();
            move |batch| write_batch(batch, &mut error_log)
        })
    }
}

fn write_batch(batch: Vec<(Record, Completion)>, error_log: &mut RateLimitedLog) {
    let mut by_file = HashMap::<_, (FileFormat, Vec<u8>, Vec<Completion>)>::default();
    for (Record { path, format, text }, completion) in batch {
        let (_, all_text, completions) =
            by_file
                .entry(path)
                .or_insert((format, Vec::new(), Vec::new()));
        all_text.extend_from_slice(&text);
        completions.push(completion);
    }
    for (path, (format, text, completions)) in by_file {
        let result = append(&path, format, &text).map_err(|error| {
            Arc::new(WriteError::File {
                path: path.to_path_buf(),
                error,
            })
        });
        error_log.log_if_error(&result);
        for completion in completions {
            completion.send(&result);
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct FileFormat {
    /// What every record ends with.
    terminator: &'static [u8],
    permissions: u32,
}

impl FileFormat {
    /// Records that end in an empty line, in a file that only its owner can read.
    pub(crate) const PRIVATE_RECORDS: Self = Self {
        terminator: b"\n\n",
        permissions: 0o600,
    };

    pub(crate) fn load(table: &Table, terminator: &'static [u8]) -> Self {
        Self {
            terminator,
            permissions: table.integer("permissions", 0o600..=0o666, 0o600) as u32,
        }
    }
}

/// Adds whole records and flushes them, or leaves the file as it was.
///
/// The file is opened anew each time, so it may be renamed, truncated or removed at any moment.
pub(crate) fn append(path: &Path, format: FileFormat, records: &[u8]) -> io::Result<()> {
    let (mut file, metadata) = open_locked(path, format.permissions)?;
    if !metadata.is_file() {
        // While we hold a pipe open for reading too, it takes records that nobody will ever read.
        drop(file);
        let mut options = OpenOptions::new();
        options.append(true).custom_flags(libc::O_NONBLOCK);
        return options.open(path)?.write_all(records);
    }
    let length = set_aside_torn_record(&file, metadata.len(), path, format)?;
    let written = file.write_all(records).and_then(|()| file.sync_data());
    if written.is_err() {
        // Should this fail too, the next append finds the torn record.
        let _ = file.set_len(length);
    } else if length == 0 {
        sync_parent(path)?;
    }
    written
}

/// Takes the lock that FreeRADIUS's detail reader takes before it renames a file and consumes it.
fn open_locked(path: &Path, permissions: u32) -> io::Result<(File, fs::Metadata)> {
    let whole_file = libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: libc::SEEK_SET as _,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    };
    for _ in 0..LOCK_ATTEMPTS {
        let file = match open(path, permissions) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                create_parents(path, permissions)?;
                open(path, permissions)?
            }
            other => other?,
        };
        // A file system without locks gives other errors, and then no reader holds one either.
        if let Err(Errno::EAGAIN | Errno::EACCES) = fcntl(&file, FcntlArg::F_OFD_SETLK(&whole_file))
        {
            std::thread::sleep(LOCK_PAUSE);
            continue;
        }
        let opened = file.metadata()?;
        if fs::metadata(path)
            .is_ok_and(|named| (named.dev(), named.ino()) == (opened.dev(), opened.ino()))
        {
            return Ok((file, opened));
        }
    }
    Err(io::Error::other("another program keeps the file locked"))
}

fn open(path: &Path, permissions: u32) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options
        .read(true)
        .append(true)
        .create(true)
        .mode(permissions);
    // So that a pipe that nobody reads cannot block every other file.
    options.custom_flags(libc::O_NONBLOCK).open(path)
}

pub(crate) fn create_parents(path: &Path, permissions: u32) -> io::Result<()> {
    let missing: Vec<_> = path
        .ancestors()
        .skip(1)
        .take_while(|directory| !directory.exists())
        .collect();
    for directory in missing.into_iter().rev() {
        // Whoever may read the files may enter their directories.
        let mode = permissions | (permissions & 0o444) >> 2;
        DirBuilder::new()
            .recursive(true)
            .mode(mode)
            .create(directory)?;
        sync_parent(directory)?;
    }
    Ok(())
}

/// A new file survives a power cut only once its directory has been flushed too.
pub(crate) fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path))?.sync_all()
}

/// A crash can leave half a record, which was never acknowledged and would corrupt the next one. It
/// moves to `NAME.torn`. Returns the new length.
fn set_aside_torn_record(
    file: &File,
    length: u64,
    path: &Path,
    format: FileFormat,
) -> io::Result<u64> {
    let read_last = |count: u64| {
        let mut bytes = vec![0; count.min(length) as usize];
        file.read_exact_at(&mut bytes, length.saturating_sub(count))
            .map(|()| bytes)
    };
    let terminator = format.terminator;
    if length == 0 || read_last(terminator.len() as u64)? == terminator {
        return Ok(length);
    }
    let tail = read_last(LONGEST_RECORD)?;
    let whole = tail
        .windows(terminator.len())
        .rposition(|window| window == terminator);
    let torn = &tail[whole.map_or(0, |at| at + terminator.len())..];
    if torn.len() as u64 == LONGEST_RECORD {
        return Err(io::Error::other(
            "it does not end with a record, so it is some other file",
        ));
    }
    let torn_path = path.with_added_extension("torn");
    let mut torn_file = open(&torn_path, format.permissions)?;
    torn_file.write_all(&[torn, terminator].concat())?;
    torn_file.sync_data()?;
    tracing::warn!(
        "{} ended in half a record, which is now in {}",
        path.display(),
        torn_path.display()
    );
    let length = length - torn.len() as u64;
    file.set_len(length).map(|()| length)
}

/// A `filename` setting that may hold expansions.
pub(crate) enum FileName {
    Fixed(Arc<Path>),
    Expanded { template: Template, root: PathBuf },
}

impl FileName {
    pub(crate) fn load(table: &Table, default: &str, build: &Build) -> Option<Self> {
        let template = build.template(table, "filename", default)?;
        let root = build.loader.root().to_owned();
        Some(match template.as_literal() {
            Some(name) => Self::Fixed(root.join(OsString::from_vec(name.into())).into()),
            None => Self::Expanded { template, root },
        })
    }

    /// What was substituted cannot add a directory, leave one, or make the path absolute.
    pub(crate) fn path(&self, scope: Scope) -> Arc<Path> {
        let (template, root) = match self {
            Self::Fixed(path) => return path.clone(),
            Self::Expanded { template, root } => (template, root),
        };
        let pieces = template.pieces(scope);
        let mut name = Vec::new();
        if pieces.first().is_some_and(|first| first.substituted) {
            name.extend_from_slice(b"./");
        }
        for piece in pieces {
            match (piece.substituted, piece.secret) {
                (false, _) => name.extend_from_slice(&piece.text),
                (true, false) => append_percent_encoded(&piece.text, &mut name),
                (true, true) => name.extend_from_slice(b"hidden"),
            }
        }
        root.join(OsString::from_vec(name)).into()
    }
}

fn append_percent_encoded(text: &[u8], name: &mut Vec<u8>) {
    for (index, &byte) in text.iter().enumerate() {
        if byte.is_ascii_alphanumeric() || b"-_:@+,".contains(&byte) || (byte == b'.' && index > 0)
        {
            name.push(byte);
        } else {
            name.push(b'%');
            append_hex(&[byte], name);
        }
    }
}
