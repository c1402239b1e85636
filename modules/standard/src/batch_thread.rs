//! A thread that writes to disk. All the records that are waiting share one write and one flush.

use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use radgate_pipeline::batch::{Flush, flush_soon};
use radgate_pipeline::{Code, Outcome, Request};
use tokio::sync::oneshot;

/// A stalled disk then holds some 16 MiB of records, and later ones fail at once.
const MAX_WAITING_RECORDS: usize = 16_384;
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

/// The thread starts with the first record, and ends when this is dropped.
pub(crate) struct BatchThread<T> {
    queue: Arc<Queue<T>>,
    started: Once,
}

struct Queue<T> {
    /// `None` tells the thread to end.
    records: Mutex<Option<Vec<(T, Receipt)>>>,
    has_news: Condvar,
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
            records: Mutex::new(Some(Vec::new())),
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
            let (queue, mut write) = (self.queue.clone(), start());
            let spawned = std::thread::Builder::new()
                .name("disk".into())
                .spawn(move || {
                    while let Some(batch) = queue.next_batch() {
                        write(batch);
                    }
                });
            if let Err(error) = spawned {
                log::error!("cannot start the thread that writes records: {error}");
            }
        });
        let (sender, receiver) = oneshot::channel();
        let mut guard = self.queue.records.lock();
        // A record that is turned away takes its receipt with it, which `Pending` then reports.
        if let Some(records) = guard
            .as_mut()
            .filter(|records| records.len() < MAX_WAITING_RECORDS)
        {
            records.push((record, Receipt(sender)));
            let is_first = records.len() == 1;
            drop(guard);
            if is_first {
                flush_soon(self.queue.clone());
            }
        }
        Pending(receiver)
    }
}

impl<T> Drop for BatchThread<T> {
    fn drop(&mut self) {
        *self.queue.records.lock() = None;
        self.queue.has_news.notify_one();
    }
}

impl<T> Queue<T> {
    fn next_batch(&self) -> Option<Vec<(T, Receipt)>> {
        let mut records = self.records.lock();
        self.has_news.wait_while(&mut records, |records| {
            records.as_ref().is_some_and(Vec::is_empty)
        });
        records.as_mut().map(std::mem::take)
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
        let overloaded = |_| Err("too many records are waiting for the disk".to_owned());
        match self.0.await.unwrap_or_else(overloaded) {
            Ok(()) => Code::Ok,
            Err(cause) => {
                request.remark(cause);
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
