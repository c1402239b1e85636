//! A thread that writes to disk. All the records that are waiting share one write and one flush.

use std::sync::OnceLock;
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use radgate_pipeline::{Code, Outcome, Request};
use tokio::sync::oneshot;

/// A stalled disk then holds some 16 MiB of records, and later ones fail at once.
const MAX_WAITING_RECORDS: usize = 16_384;
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

/// The thread starts with the first record, and ends when this is dropped.
pub(crate) struct BatchThread<T> {
    queue: OnceLock<SyncSender<(T, Receipt)>>,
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
        Self {
            queue: OnceLock::new(),
        }
    }
}

impl<T: Send + 'static> BatchThread<T> {
    /// Queues the record at once. The first call uses `start` to make what writes each batch.
    pub(crate) fn submit<W>(&self, record: T, start: impl FnOnce() -> W) -> Pending
    where
        W: FnMut(Vec<(T, Receipt)>) + Send + 'static,
    {
        let queue = self.queue.get_or_init(|| {
            let (sender, receiver) = mpsc::sync_channel(MAX_WAITING_RECORDS);
            let mut write = start();
            let spawned = std::thread::Builder::new()
                .name("disk".into())
                .spawn(move || {
                    while let Ok(first) = receiver.recv() {
                        let others = receiver.try_iter().take(MAX_WAITING_RECORDS);
                        write([first].into_iter().chain(others).collect());
                    }
                });
            if let Err(error) = spawned {
                log::error!("cannot start the thread that writes records: {error}");
            }
            sender
        });
        let (sender, receiver) = oneshot::channel();
        // A record that is turned away takes its receipt with it, which `Pending` then reports.
        let _ = queue.try_send((record, Receipt(sender)));
        Pending(receiver)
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
