//! Lets the requests that arrive during one trip to the database share the next.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use radgate_pipeline::BoxFuture;
use tokio::sync::{mpsc, oneshot};

use crate::database::{Database, Error, Kind};

const MAX_BATCH: usize = 512;
const MAX_WAITING: usize = 65_536;

/// One kind of work that can be done for many entries at once.
pub(crate) trait Batch: Send + 'static {
    type Entry: Send + Sync;
    type Output: Send;

    /// Gives an output for each entry, once all is committed. After a failure the entries may be
    /// offered again.
    fn perform<'a>(
        &'a mut self,
        database: &'a Database,
        entries: &'a [Self::Entry],
    ) -> BoxFuture<'a, Result<Vec<Self::Output>, Error>>;
}

pub(crate) struct Batcher<B: Batch> {
    database: Arc<Database>,
    /// Its task begins with the first entry, and ends with the configuration.
    queue: OnceLock<mpsc::Sender<Job<B>>>,
}

type Receipt<Output> = oneshot::Sender<Result<Output, Error>>;
type Job<B> = (<B as Batch>::Entry, Receipt<<B as Batch>::Output>);

impl<B: Batch + Default> Batcher<B> {
    pub(crate) fn new(database: &Arc<Database>) -> Self {
        Self {
            database: database.clone(),
            queue: OnceLock::new(),
        }
    }

    pub(crate) async fn submit(&self, entry: B::Entry) -> Result<B::Output, Error> {
        let queue = self.queue.get_or_init(|| {
            let (queue, jobs) = mpsc::channel(MAX_WAITING);
            tokio::spawn(perform_all(B::default(), self.database.clone(), jobs));
            queue
        });
        let (receipt, done) = oneshot::channel();
        if queue.try_send((entry, receipt)).is_err() {
            let message = format!("{MAX_WAITING} requests are waiting for the database already");
            return Err(Error::new(Kind::Busy, message));
        }
        match tokio::time::timeout(self.database.timeout, done).await {
            Ok(Ok(result)) => result,
            _ => Err(self.database.too_slow()),
        }
    }
}

async fn perform_all<B: Batch>(
    mut work: B,
    database: Arc<Database>,
    mut jobs: mpsc::Receiver<Job<B>>,
) {
    let mut batch = Vec::new();
    while jobs.recv_many(&mut batch, MAX_BATCH).await > 0 {
        let awaited = batch.drain(..).filter(|(_, receipt)| !receipt.is_closed());
        let mut parts = VecDeque::from([awaited.unzip::<_, _, Vec<_>, Vec<_>>()]);
        while let Some((mut entries, mut receipts)) = parts.pop_front() {
            if entries.is_empty() {
                continue;
            }
            match work.perform(&database, &entries).await {
                // Halving finds the entry that is to blame, and spares the others.
                Err(error)
                    if !matches!(error.kind, Kind::Unavailable | Kind::Busy)
                        && entries.len() > 1 =>
                {
                    let half = entries.len() / 2;
                    parts.push_front((entries.split_off(half), receipts.split_off(half)));
                    parts.push_front((entries, receipts));
                }
                Err(error) => {
                    for receipt in receipts {
                        let _ = receipt.send(Err(error.clone()));
                    }
                }
                Ok(outputs) => {
                    for (receipt, output) in receipts.into_iter().zip(outputs) {
                        let _ = receipt.send(Ok(output));
                    }
                }
            }
        }
    }
}
