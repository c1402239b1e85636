//! Lets the requests that arrive during one round trip to the database share the next.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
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
    /// How many round trips have had an answer, which tells a long queue from a database that is down.
    answers: Arc<AtomicU64>,
}

type ResultSender<Output> = oneshot::Sender<Result<Output, Error>>;
type Job<B> = (<B as Batch>::Entry, ResultSender<<B as Batch>::Output>);

impl<B: Batch + Default> Batcher<B> {
    pub(crate) fn new(database: &Arc<Database>) -> Self {
        Self {
            database: database.clone(),
            queue: OnceLock::new(),
            answers: Arc::default(),
        }
    }

    pub(crate) async fn submit(&self, entry: B::Entry) -> Result<B::Output, Error> {
        let queue = self.queue.get_or_init(|| {
            let (queue, jobs) = mpsc::channel(MAX_WAITING);
            let (database, answers) = (self.database.clone(), self.answers.clone());
            tokio::spawn(perform_all(B::default(), database, jobs, answers));
            queue
        });
        let answers_before = self.answers.load(Ordering::Relaxed);
        let (sender, done) = oneshot::channel();
        if queue.try_send((entry, sender)).is_err() {
            let message = format!("{MAX_WAITING} requests are waiting for the database already");
            return Err(Error::new(Kind::Busy, message));
        }
        match tokio::time::timeout(self.database.timeout, done).await {
            Ok(Ok(result)) => result,
            Err(_) if self.answers.load(Ordering::Relaxed) > answers_before => {
                let message = "the database answers, but too many requests are waiting for it";
                Err(Error::new(Kind::Busy, message))
            }
            _ => Err(self.database.too_slow()),
        }
    }
}

async fn perform_all<B: Batch>(
    mut work: B,
    database: Arc<Database>,
    mut jobs: mpsc::Receiver<Job<B>>,
    answers: Arc<AtomicU64>,
) {
    let mut batch = Vec::new();
    while jobs.recv_many(&mut batch, MAX_BATCH).await > 0 {
        let awaited = batch.drain(..).filter(|(_, sender)| !sender.is_closed());
        let mut parts = VecDeque::from([awaited.unzip::<_, _, Vec<_>, Vec<_>>()]);
        while let Some((mut entries, mut senders)) = parts.pop_front() {
            if entries.is_empty() {
                continue;
            }
            let outcome = work.perform(&database, &entries).await;
            if !matches!(&outcome, Err(error) if error.kind == Kind::Unavailable) {
                answers.fetch_add(1, Ordering::Relaxed);
            }
            match outcome {
                // Halving finds the entry that fails, so that the others succeed.
                Err(error)
                    if !matches!(error.kind, Kind::Unavailable | Kind::Busy)
                        && entries.len() > 1 =>
                {
                    let half = entries.len() / 2;
                    parts.push_front((entries.split_off(half), senders.split_off(half)));
                    parts.push_front((entries, senders));
                }
                Err(error) => {
                    for sender in senders {
                        let _ = sender.send(Err(error.clone()));
                    }
                }
                Ok(outputs) => {
                    for (sender, output) in senders.into_iter().zip(outputs) {
                        let _ = sender.send(Ok(output));
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use radgate_db::{Options, Target};

    use super::*;

    /// Takes one entry at a time, and never finishes one that is `false`.
    #[derive(Default)]
    struct Stalling;

    impl Batch for Stalling {
        type Entry = bool;
        type Output = ();

        fn perform<'a>(
            &'a mut self,
            _: &'a Database,
            entries: &'a [bool],
        ) -> BoxFuture<'a, Result<Vec<()>, Error>> {
            Box::pin(async move {
                match entries {
                    [true] => Ok(vec![()]),
                    [false] => std::future::pending().await,
                    _ => Err("one at a time".into()),
                }
            })
        }
    }

    #[tokio::test]
    async fn a_wait_is_an_outage_only_if_nothing_is_answered() {
        let options = Options {
            connections: 1,
            timeout: Duration::from_millis(200),
            schema: None,
            is_read_committed: false,
            postgres_settings: &[],
            logs_outages: false,
        };
        let database = Database::new(Target::Sqlite("/no/such/file".into()), options);
        let batcher = Batcher::<Stalling>::new(&Arc::new(database));
        let (first, second) = tokio::join!(batcher.submit(true), batcher.submit(false));
        assert!(first.is_ok());
        assert_eq!(second.expect_err("stalled").kind, Kind::Busy);
        let third = batcher.submit(true).await;
        assert_eq!(third.expect_err("stalled").kind, Kind::Unavailable);
    }
}
