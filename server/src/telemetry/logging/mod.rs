//! The log, on standard error. A thread of its own writes it, so a reader that stalls cannot stall
//! a request.

mod format;
mod requests;

use std::cell::RefCell;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use radgate_source::{Diagnostic, Severity};

pub(crate) use self::requests::{log_outcome, log_trace};

/// Some 40,000 lines. When the reader is this far behind, new lines are dropped and counted.
const MAX_BACKLOG_BYTES: usize = 8 << 20;
/// The pause after each write, in which lines gather so that they share the next one.
const GATHERING_TIME: Duration = Duration::from_millis(5);
const FLUSH_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

/// Waits for the last lines to be written when it is dropped.
pub(crate) struct FlushOnDrop;

struct Logger {
    json: AtomicBool,
    backlog: Mutex<Backlog>,
    has_lines: Condvar,
    is_written: Condvar,
}

struct Backlog {
    text: Vec<u8>,
    dropped_lines: u64,
    writing: bool,
}

static LOGGER: Logger = Logger {
    json: AtomicBool::new(false),
    backlog: Mutex::new(Backlog {
        text: Vec::new(),
        dropped_lines: 0,
        writing: false,
    }),
    has_lines: Condvar::new(),
    is_written: Condvar::new(),
};

pub(crate) fn start(format: LogFormat) -> anyhow::Result<FlushOnDrop> {
    set_format(format);
    log::set_logger(&LOGGER)?;
    log::set_max_level(log::LevelFilter::Info);
    std::thread::Builder::new()
        .name("log".into())
        .spawn(|| LOGGER.write_for_ever())?;
    // The message is left out, because it may quote the data that was being worked on.
    std::panic::set_hook(Box::new(|panic| match panic.location() {
        Some(location) => log::error!("a bug in radgate: it panicked at {location}"),
        None => log::error!("a bug in radgate: it panicked"),
    }));
    Ok(FlushOnDrop)
}

pub(crate) fn set_format(format: LogFormat) {
    LOGGER
        .json
        .store(format == LogFormat::Json, Ordering::Relaxed);
}

/// One line for each.
pub(crate) fn diagnostics(diagnostics: &[Diagnostic]) {
    for diagnostic in diagnostics {
        let level = match diagnostic.severity {
            Severity::Error => log::Level::Error,
            Severity::Warning => log::Level::Warn,
        };
        log::log!(level, "{diagnostic}");
    }
}

impl Logger {
    fn write_for_ever(&self) {
        let mut text = Vec::new();
        loop {
            let mut backlog = self.backlog.lock();
            backlog.writing = false;
            self.is_written.notify_all();
            self.has_lines
                .wait_while(&mut backlog, |backlog| backlog.text.is_empty());
            backlog.writing = true;
            std::mem::swap(&mut text, &mut backlog.text);
            let dropped = std::mem::take(&mut backlog.dropped_lines);
            drop(backlog);

            // There is nowhere left to report that the log cannot be written.
            let _ = io::stderr().write_all(&text);
            text.clear();
            if dropped > 0 {
                log::warn!(
                    "{dropped} log lines were dropped, because the log's reader fell behind"
                );
            }
            std::thread::sleep(GATHERING_TIME);
        }
    }
}

impl log::Log for Logger {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        // What libraries say is for their own authors, and may quote queries and credentials.
        metadata.target().starts_with("radgate")
    }

    fn log(&self, record: &log::Record) {
        thread_local! {
            static FORMATTER: RefCell<format::Formatter> = RefCell::default();
        }
        if !self.enabled(record.metadata()) {
            return;
        }
        FORMATTER.with(|formatter| {
            // It is in use only if formatting itself has panicked.
            let Ok(mut formatter) = formatter.try_borrow_mut() else {
                return;
            };
            let line = formatter.line(record, self.json.load(Ordering::Relaxed));
            let mut backlog = self.backlog.lock();
            if backlog.text.len() > MAX_BACKLOG_BYTES {
                backlog.dropped_lines += 1;
                return;
            }
            backlog.text.extend_from_slice(line);
            self.has_lines.notify_one();
        });
    }

    fn flush(&self) {
        let is_pending = |backlog: &mut Backlog| backlog.writing || !backlog.text.is_empty();
        let deadline = Instant::now() + FLUSH_PATIENCE;
        self.is_written
            .wait_while_until(&mut self.backlog.lock(), is_pending, deadline);
    }
}

impl Drop for FlushOnDrop {
    fn drop(&mut self) {
        log::logger().flush();
    }
}
