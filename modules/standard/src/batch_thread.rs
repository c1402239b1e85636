//! A thread that writes to disk. All the records that are waiting share one write and one flush.

use std::fmt::Display;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use radgate_pipeline::batch::{Batch, Flush, flush_soon};
use radgate_pipeline::{Code, Outcome, Request};
use tokio::sync::oneshot;

/// A stalled disk then holds some 16 MiB of records, and later ones fail at once.
const MAX_WAITING_RECORDS: usize = 16_384;
/// With batches smaller than this the load is low, and no flush is delayed.
const BUSY_BATCH: usize = 8;
const MAX_FLUSH_DELAY: Duration = Duration::from_millis(2);
const ERROR_LOG_INTERVAL: Duration = Duration::from_secs(10);

/// The thread starts with the first record, and ends when this is dropped.
pub(crate) struct BatchThread<T> {
    queue: Arc<Queue<T>>,
    started: Once,
}

struct Queue<T> {
    state: Mutex<State<T>>,
    changed: Condvar,
}

struct State<T> {
    records: Vec<(T, Completion)>,
    /// The number of records at which the thread wants to be woken.
    wanted: usize,
    is_closed: bool,
    overflow_log: RateLimitedLog,
}

/// Tells a request whether its record is on stable storage.
pub(crate) struct Completion(oneshot::Sender<WriteResult>);

/// The request's end of a [`Completion`].
pub(crate) struct PendingWrite(oneshot::Receiver<WriteResult>);

/// All the records of a batch share one error.
pub(crate) type WriteResult = Result<(), Arc<WriteError>>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum WriteError {
    #[error("too many records are waiting for the disk")]
    Overflow,
    #[error("cannot write {}: {error}", path.display())]
    File { path: PathBuf, error: io::Error },
    #[error("cannot spool to {}: {error}", directory.display())]
    Spool {
        directory: PathBuf,
        error: io::Error,
    },
}

/// Logs at most one error in each [`ERROR_LOG_INTERVAL`].
#[derive(Default)]
pub(crate) struct RateLimitedLog(Option<Instant>);

impl<T> Default for BatchThread<T> {
    fn default() -> Self {
        let queue = Arc::new(Queue {
            state: Mutex::new(State {
                records: Vec::new(),
                wanted: 1,
                is_closed: false,
                overflow_log: RateLimitedLog::default(),
            }),
            changed: Condvar::new(),
        });
        Self {
            queue,
            started: Once::new(),
        }
    }
}

impl<T: Send + 'static> BatchThread<T> {
    /// Queues the record at once. The first call uses `start` to make what writes each batch.
    pub(crate) fn submit<W>(&self, record: T, start: impl FnOnce() -> W) -> PendingWrite
    where
        W: FnMut(Vec<(T, Completion)>) + Send + 'static,
    {
        self.started.call_once(|| {
            let (queue, write) = (self.queue.clone(), start());
            let spawned = std::thread::Builder::new()
                .name("disk".into())
                .spawn(move || queue.write_until_closed(write));
            if let Err(error) = spawned {
                tracing::error!("cannot start the thread that writes records: {error}");
            }
        });
        let (sender, receiver) = oneshot::channel();
        let mut state = self.queue.state.lock();
        // For a record that does not fit the sender is dropped, which `PendingWrite` then reports.
        if state.records.len() < MAX_WAITING_RECORDS {
            state.records.push((record, Completion(sender)));
            let is_awaited = state.records.len() == state.wanted;
            drop(state);
            if is_awaited {
                flush_soon(self.queue.clone());
            }
        } else {
            state.overflow_log.log(WriteError::Overflow);
        }
        PendingWrite(receiver)
    }
}

impl<T> Drop for BatchThread<T> {
    fn drop(&mut self) {
        self.queue.state.lock().is_closed = true;
        self.queue.changed.notify_one();
    }
}

impl<T> Queue<T> {
    /// A flush costs far more than a record. Under load, those who were just answered are about to
    /// send more, so the next flush waits briefly until as many are waiting as were before.
    fn write_until_closed(&self, mut write: impl FnMut(Vec<(T, Completion)>)) {
        let mut expected = 1;
        loop {
            let mut state = self.state.lock();
            let is_short =
                |state: &mut State<T>| state.records.len() < state.wanted && !state.is_closed;
            if expected >= BUSY_BATCH {
                state.wanted = expected.min(MAX_WAITING_RECORDS);
                self.changed
                    .wait_while_for(&mut state, is_short, MAX_FLUSH_DELAY);
            }
            state.wanted = 1;
            self.changed.wait_while(&mut state, is_short);
            let batch = std::mem::take(&mut state.records);
            drop(state);
            if batch.is_empty() {
                return;
            }
            expected = batch.len();
            // The requests go on only after the count, or the requests that follow them would be
            // counted too.
            let _waking = Batch::open();
            write(batch);
            expected += self.state.lock().records.len();
        }
    }
}

impl<T: Send> Flush for Queue<T> {
    fn flush(&self) {
        self.changed.notify_one();
    }
}

impl Completion {
    pub(crate) fn send(self, result: &WriteResult) {
        // The request may not be waiting, or not any more.
        let _ = self.0.send(result.clone());
    }
}

impl PendingWrite {
    /// `ok` once the record is stored, or `fail` with the error as the request's cause.
    pub(crate) async fn code(self, request: &mut Request) -> Code {
        let overflow = |_| Err(Arc::new(WriteError::Overflow));
        match self.0.await.unwrap_or_else(overflow) {
            Ok(()) => Code::Ok,
            Err(error) => {
                request.set_cause(error.to_string());
                Code::Fail
            }
        }
    }

    pub(crate) fn outcome(self, request: &mut Request) -> Outcome<'_> {
        Outcome::wait(self.code(request))
    }
}

impl RateLimitedLog {
    pub(crate) fn log(&mut self, error: impl Display) {
        if self
            .0
            .is_none_or(|last| last.elapsed() >= ERROR_LOG_INTERVAL)
        {
            self.0 = Some(Instant::now());
            tracing::error!("{error}");
        }
    }

    pub(crate) fn log_if_error<T>(&mut self, result: &Result<T, impl Display>) {
        if let Err(error) = result {
            self.log(error);
        }
    }
}
