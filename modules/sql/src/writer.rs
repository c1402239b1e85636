//! Lets the writes that arrive while one transaction commits share the next.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use radgate_pipeline::BoxFuture;
use tokio::sync::{mpsc, oneshot};

use crate::database::{Database, Error, Kind};

const MAX_BATCH: usize = 512;
const MAX_WAITING: usize = 65_536;

/// Where one kind of entry is written.
pub(crate) trait Sink: Send + 'static {
    type Entry: Send + Sync;

    /// Succeeds only if all of the entries are committed. After a failure they may be offered again.
    fn write<'a>(
        &'a mut self,
        database: &'a Database,
        entries: &'a [Self::Entry],
    ) -> BoxFuture<'a, Result<(), Error>>;
}

pub(crate) struct Writer<S: Sink> {
    database: Arc<Database>,
    /// Its task begins with the first entry, and ends with the configuration.
    queue: OnceLock<mpsc::Sender<Job<S::Entry>>>,
}

type Receipt = oneshot::Sender<Result<(), Error>>;
type Job<Entry> = (Entry, Receipt);

impl<S: Sink + Default> Writer<S> {
    pub(crate) fn new(database: &Arc<Database>) -> Self {
        Self {
            database: database.clone(),
            queue: OnceLock::new(),
        }
    }

    /// Returns once the entry is committed.
    pub(crate) async fn write(&self, entry: S::Entry) -> Result<(), Error> {
        let queue = self.queue.get_or_init(|| {
            let (queue, jobs) = mpsc::channel(MAX_WAITING);
            tokio::spawn(write_all(S::default(), self.database.clone(), jobs));
            queue
        });
        let (receipt, committed) = oneshot::channel();
        if queue.try_send((entry, receipt)).is_err() {
            let message = format!("{MAX_WAITING} writes are waiting for the database already");
            return Err(Error::new(Kind::Unavailable, message));
        }
        match tokio::time::timeout(self.database.timeout, committed).await {
            Ok(Ok(result)) => result,
            _ => Err(self.database.too_slow()),
        }
    }
}

async fn write_all<S: Sink>(
    mut sink: S,
    database: Arc<Database>,
    mut jobs: mpsc::Receiver<Job<S::Entry>>,
) {
    let mut batch = Vec::new();
    while jobs.recv_many(&mut batch, MAX_BATCH).await > 0 {
        let awaited = batch.drain(..).filter(|(_, receipt)| !receipt.is_closed());
        let mut parts = VecDeque::from([awaited.unzip::<_, _, Vec<_>, Vec<_>>()]);
        while let Some((mut entries, mut receipts)) = parts.pop_front() {
            if entries.is_empty() {
                continue;
            }
            match sink.write(&database, &entries).await {
                // Halving finds the entry that is to blame, and spares the others.
                Err(error) if error.kind != Kind::Unavailable && entries.len() > 1 => {
                    let half = entries.len() / 2;
                    parts.push_front((entries.split_off(half), receipts.split_off(half)));
                    parts.push_front((entries, receipts));
                }
                result => {
                    for receipt in receipts {
                        let _ = receipt.send(result.clone());
                    }
                }
            }
        }
    }
}
