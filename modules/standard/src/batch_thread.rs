//! A thread that writes to disk. All the records that are waiting share one write and one flush.

use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use radgate_pipeline::batch::{Batch, Flush, flush_soon};
use radgate_pipeline::{Code, Outcome, Request};
use tokio::sync::oneshot;

/// A stalled disk then holds some 16 MiB of records, and later ones fail at once.
const MAX_WAITING_RECORDS: usize = 16_384;
/// With batches smaller than this there is no load to speak of, and nothing is held back.
const BUSY_BATCH: usize = 8;
const MAX_GATHERING_TIME: Duration = Duration::from_millis(2);
const OVERFLOW: &str = "too many records are waiting for the disk";
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

/// The thread starts with the first record, and ends when this is dropped.
pub(crate) struct BatchThread<T> {
    queue: Arc<Queue<T>>,
    started: Once,
}

struct Queue<T> {
    state: Mutex<State<T>>,
    has_news: Condvar,
}

struct State<T> {
    records: Vec<(T, Receipt)>,
    /// The number of records at which the thread wants to be woken.
    wanted: usize,
    is_closed: bool,
    overflows: Complaints,
}

/// Tells a request whether its record is on stable storage.
pub(crate) struct Receipt(oneshot::Sender<Result<(), String>>);

/// The request's end of a [`Receipt`].
pub(crate) struct Pending(oneshot::Receiver<Result<(), String>>);

/// Logs a fault that repeats, but only now and then.
#[derive(Default)]
pub(crate) struct Complaints(Option<Instant>);

impl<T> Default for BatchThread<T> {
    fn default() -> Self {
        let queue = Arc::new(Queue {
            state: Mutex::new(State {
                records: Vec::new(),
                wanted: 1,
                is_closed: false,
                overflows: Complaints::default(),
            }),
            has_news: Condvar::new(),
        });
        Self {
            queue,
            started: Once::new(),
        }
    }
}

impl<T: Send + 'static> BatchThread<T> {
    /// Queues the record at once. The first call uses `start` to make what writes each batch.
    pub(crate) fn submit<W>(&self, record: T, start: impl FnOnce() -> W) -> Pending
    where
        W: FnMut(Vec<(T, Receipt)>) + Send + 'static,
    {
        self.started.call_once(|| {
            let (queue, write) = (self.queue.clone(), start());
            let spawned = std::thread::Builder::new()
                .name("disk".into())
                .spawn(move || queue.write_until_closed(write));
            if let Err(error) = spawned {
                log::error!("cannot start the thread that writes records: {error}");
            }
        });
        let (sender, receiver) = oneshot::channel();
        let mut state = self.queue.state.lock();
        // A record that is turned away takes its receipt with it, which `Pending` then reports.
        if state.records.len() < MAX_WAITING_RECORDS {
            state.records.push((record, Receipt(sender)));
            let is_awaited = state.records.len() == state.wanted;
            drop(state);
            if is_awaited {
                flush_soon(self.queue.clone());
            }
        } else {
            state.overflows.note(&Err(OVERFLOW.into()));
        }
        Pending(receiver)
    }
}

impl<T> Drop for BatchThread<T> {
    fn drop(&mut self) {
        self.queue.state.lock().is_closed = true;
        self.queue.has_news.notify_one();
    }
}

impl<T> Queue<T> {
    /// A flush costs far more than a record. Under load, those who were just answered are about to
    /// send more, so the next flush waits briefly until as many are waiting as were before.
    fn write_until_closed(&self, mut write: impl FnMut(Vec<(T, Receipt)>)) {
        let mut expected = 1;
        loop {
            let mut state = self.state.lock();
            let is_short =
                |state: &mut State<T>| state.records.len() < state.wanted && !state.is_closed;
            if expected >= BUSY_BATCH {
                state.wanted = expected.min(MAX_WAITING_RECORDS);
                self.has_news
                    .wait_while_for(&mut state, is_short, MAX_GATHERING_TIME);
            }
            state.wanted = 1;
            self.has_news.wait_while(&mut state, is_short);
            let batch = std::mem::take(&mut state.records);
            drop(state);
            if batch.is_empty() {
                return;
            }
            expected = batch.len();
            // The requests go on only after the count, or their successors would be counted too.
            let _waking = Batch::open();
            write(batch);
            expected += self.state.lock().records.len();
        }
    }
}

impl<T: Send> Flush for Queue<T> {
    fn flush(&self) {
        self.has_news.notify_one();
    }
}

impl Receipt {
    pub(crate) fn settle(self, result: &Result<(), String>) {
        // The request may not be waiting, or not any more.
        let _ = self.0.send(result.clone());
    }
}

impl Pending {
    /// `ok` once the record is stored, or `fail` with the cause as the request's remark.
    pub(crate) async fn code(self, request: &mut Request) -> Code {
        let overloaded = |_| Err(OVERFLOW.to_owned());
        match self.0.await.unwrap_or_else(overloaded) {
            Ok(()) => Code::Ok,
            Err(cause) => {
                request.set_cause(cause);
                Code::Fail
            }
        }
    }

    pub(crate) fn outcome(self, request: &mut Request) -> Outcome<'_> {
        Outcome::wait(self.code(request))
    }
}

impl Complaints {
    pub(crate) fn note(&mut self, result: &Result<(), String>) {
        if let Err(cause) = result
            && self
                .0
                .is_none_or(|last| last.elapsed() >= COMPLAINT_INTERVAL)
        {
            self.0 = Some(Instant::now());
            log::error!("{cause}");
        }
    }
}
