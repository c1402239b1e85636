//! Takes records out of a spool in order, and sets aside in a file any that cannot be delivered.

use std::collections::VecDeque;
use std::io;
use std::panic::AssertUnwindSafe;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::join_all;
use parking_lot::Mutex;
use radgate_pipeline::accounting::event_time;
use radgate_pipeline::{Host, SiteId, flow};
use radgate_radius::text::{Append, escaped};
use radgate_radius::{Dictionary, Pair, known};

use super::reader;
use super::record::Record;
use super::store::{Position, Store};
use crate::appender::{self, FileFormat};
use crate::batch_thread::RateLimitedLog;

const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(300);
const UNDELIVERABLE_FILE: &str = "undeliverable";
/// How many records are held in memory, at least, when there are that many.
const READ_AHEAD: usize = 2048;

#[derive(Clone, Copy)]
pub(super) struct DeliverySettings {
    /// Without one, records go straight to their realm.
    pub(super) site: Option<SiteId>,
    pub(super) window: usize,
    pub(super) retry_interval: Duration,
    pub(super) suspect_after: Duration,
}

/// Tells a spool's one delivery task which configuration is live.
#[derive(Default)]
pub(super) struct DeliveryHandle(Mutex<Option<(Weak<dyn Host>, DeliverySettings)>>);

struct Delivery {
    store: Arc<Store>,
    /// Read, and neither delivered nor set aside.
    pending: VecDeque<(Position, Record)>,
    read_up_to: Position,
    saved: Position,
    /// Since when the first pending record has been failing.
    failing_since: Option<Instant>,
    error_log: RateLimitedLog,
}

/// Why delivery has to pause.
#[derive(Debug, thiserror::Error)]
enum DeliveryError {
    #[error(transparent)]
    Attempt(#[from] AttemptError),
    #[error(transparent)]
    Disk(#[from] io::Error),
    #[error("cannot note the progress in {}: {error}", directory.display())]
    Cursor {
        directory: PathBuf,
        error: io::Error,
    },
}

/// Why one attempt did not deliver a record.
#[derive(Debug, thiserror::Error)]
enum AttemptError {
    /// The pipeline gave no reply, for the reason in `cause`.
    #[error("{cause}")]
    NoReply { cause: String, is_transient: bool },
    #[error("no result after {ATTEMPT_TIMEOUT:?}")]
    TimedOut,
    #[error("it meets a bug in radgate")]
    Panicked,
    #[error("{0}, while others got through")]
    OnlyThisRecord(Box<AttemptError>),
}

impl AttemptError {
    /// Whether the record is to be tried again. Otherwise it is set aside.
    fn is_transient(&self) -> bool {
        match self {
            Self::NoReply { is_transient, .. } => *is_transient,
            Self::TimedOut => true,
            Self::Panicked | Self::OnlyThisRecord(_) => false,
        }
    }
}

impl DeliveryHandle {
    pub(super) fn serve(
        self: &Arc<Self>,
        store: &Arc<Store>,
        host: &Arc<dyn Host>,
        settings: DeliverySettings,
    ) {
        if self
            .0
            .lock()
            .replace((Arc::downgrade(host), settings))
            .is_none()
        {
            tokio::spawn(self.clone().deliver_forever(store.clone()));
        }
        store.appended.notify_one();
    }

    async fn deliver_forever(self: Arc<Self>, store: Arc<Store>) {
        let start = run_blocking(&store, |store| Ok(Position::load(&store.directory)))
            .await
            .unwrap_or_default();
        let mut delivery = Delivery {
            store: store.clone(),
            pending: VecDeque::new(),
            read_up_to: start,
            saved: start,
            failing_since: None,
            error_log: RateLimitedLog::default(),
        };
        loop {
            let live = self.0.lock().clone();
            // A spool that a reload has removed keeps its records until it is configured again.
            let Some((host, settings)) =
                live.and_then(|(host, settings)| Some((host.upgrade()?, settings)))
            else {
                if !delivery.pending.is_empty() {
                    tracing::warn!(
                        "the spool {} still holds records, but no module uses it now",
                        store.directory.display()
                    );
                }
                store.appended.notified().await;
                continue;
            };
            let result = delivery.step(&*host, settings).await;
            drop(host);
            if let Err(cause) = &result {
                delivery.error_log.log(format_args!(
                    "the spool {} is held up: {cause}",
                    store.directory.display()
                ));
            }
            match result {
                Ok(true) => {}
                Ok(false) => store.appended.notified().await,
                Err(_) => tokio::time::sleep(settings.retry_interval).await,
            }
        }
    }
}

impl Delivery {
    /// Says whether there was anything to do. An error calls for a pause.
    async fn step(
        &mut self,
        host: &dyn Host,
        settings: DeliverySettings,
    ) -> Result<bool, DeliveryError> {
        let read = self.read_more().await;
        if self.pending.is_empty() {
            return read.and(self.save_progress().await).map(|()| false);
        }
        let result = match self.failing_since {
            Some(since) if since.elapsed() >= settings.suspect_after => {
                self.try_suspect(host, settings).await
            }
            Some(_) => self.try_first(1, host, settings).await,
            None => {
                self.try_first(self.count_independent(settings.window), host, settings)
                    .await
            }
        };
        match (&result, self.failing_since) {
            (Err(_), None) => self.failing_since = Some(Instant::now()),
            (Ok(()), Some(_)) => {
                tracing::info!(
                    "the spool {} is moving again",
                    self.store.directory.display()
                );
                self.failing_since = None;
            }
            _ => {}
        }
        // A cursor that cannot be written only risks repeats, which is no reason to hold records
        // back.
        let saved = self.save_progress().await;
        self.error_log.log_if_error(&saved);
        result.map(|()| true)
    }

    /// How many of the first records can be under way together without one overtaking another of
    /// its session.
    fn count_independent(&self, window: usize) -> usize {
        let mut run: Vec<&Record> = Vec::new();
        for (_, record) in self.pending.iter().take(window) {
            if run
                .iter()
                .any(|earlier| record.must_keep_order_with(earlier))
            {
                break;
            }
            run.push(record);
        }
        run.len()
    }

    /// Starts the first `count` records in order. Those that fail stay at the front.
    async fn try_first(
        &mut self,
        count: usize,
        host: &dyn Host,
        settings: DeliverySettings,
    ) -> Result<(), DeliveryError> {
        let attempts = self
            .pending
            .iter()
            .take(count)
            .map(|(_, record)| attempt(record, host, settings));
        let (mut index, mut result) = (0, Ok(()));
        for attempt in join_all(attempts).await {
            if let Err(cause) = self.handle_result(index, attempt, host).await {
                index += 1;
                result = Err(cause);
            }
        }
        result
    }

    /// A home server silently discards a record that it cannot accept, which looks like an outage.
    /// If a later record with the same route is delivered, and the first still is not, then the
    /// first is at fault.
    async fn try_suspect(
        &mut self,
        host: &dyn Host,
        settings: DeliverySettings,
    ) -> Result<(), DeliveryError> {
        let Err(cause) = self.try_first(1, host, settings).await else {
            return Ok(());
        };
        let Some(probe) = self.find_probe() else {
            return Err(cause);
        };
        let probed = attempt(&self.pending[probe].1, host, settings).await;
        let got_through = probed.is_ok();
        self.handle_result(probe, probed, host).await?;
        let last_attempt = match attempt(&self.pending[0].1, host, settings).await {
            Err(error) if error.is_transient() && got_through => {
                Err(AttemptError::OnlyThisRecord(Box::new(error)))
            }
            other => other,
        };
        self.handle_result(0, last_attempt, host).await
    }

    /// A later record to test the route with. It is picked at random, because the next one may have
    /// the same fault as the first.
    fn find_probe(&self) -> Option<usize> {
        let records = || self.pending.iter().map(|(_, record)| record);
        let first = records().next()?;
        let may_overtake = |index: usize, record: &Record| {
            !records()
                .take(index)
                .any(|earlier| record.must_keep_order_with(earlier))
        };
        let candidates: Vec<_> = records()
            .enumerate()
            .skip(1)
            .filter(|(index, record)| {
                record.has_same_route_as(first) && may_overtake(*index, record)
            })
            .take(64)
            .collect();
        candidates
            .get(rand::random_range(0..candidates.len().max(1)))
            .map(|(index, _)| *index)
    }

    /// Takes the record out of `pending`, unless it has to be tried again.
    async fn handle_result(
        &mut self,
        index: usize,
        attempt: Result<(), AttemptError>,
        host: &dyn Host,
    ) -> Result<(), DeliveryError> {
        match attempt {
            Ok(()) => {}
            Err(error) if error.is_transient() => return Err(error.into()),
            Err(error) => {
                let cause = error.to_string();
                let text =
                    as_radclient_text(&self.pending[index].1, &cause, &host.pipeline().dictionary);
                let path = self.store.directory.join(UNDELIVERABLE_FILE);
                let shown = path.display().to_string();
                run_blocking(&self.store, move |_| {
                    appender::append(&path, FileFormat::PRIVATE_RECORDS, &text)
                })
                .await?;
                tracing::error!(
                    "a spooled record cannot be delivered, and is set aside in {shown}: {cause}"
                );
            }
        }
        self.pending.remove(index);
        Ok(())
    }

    async fn read_more(&mut self) -> Result<(), DeliveryError> {
        while self.pending.len() < READ_AHEAD {
            let from = self.read_up_to;
            let chunk = run_blocking(&self.store, move |store| reader::read(store, from)).await?;
            if chunk.end == from {
                break;
            }
            self.read_up_to = chunk.end;
            self.pending.extend(chunk.records);
        }
        Ok(())
    }

    async fn save_progress(&mut self) -> Result<(), DeliveryError> {
        let position = self
            .pending
            .front()
            .map_or(self.read_up_to, |(position, _)| *position);
        if position != self.saved {
            let saved = run_blocking(&self.store, move |store| position.save(store)).await;
            saved.map_err(|error| DeliveryError::Cursor {
                directory: self.store.directory.clone(),
                error,
            })?;
            self.saved = position;
        }
        Ok(())
    }
}

/// Neither a module that hangs nor one that panics may stop the deliveries after it.
async fn attempt(
    record: &Record,
    host: &dyn Host,
    settings: DeliverySettings,
) -> Result<(), AttemptError> {
    let guarded = AssertUnwindSafe(run(record, host, settings)).catch_unwind();
    match tokio::time::timeout(ATTEMPT_TIMEOUT, guarded).await {
        Ok(Ok(attempt)) => attempt,
        Ok(Err(_)) => Err(AttemptError::Panicked),
        Err(_) => Err(AttemptError::TimedOut),
    }
}

async fn run(
    record: &Record,
    host: &dyn Host,
    settings: DeliverySettings,
) -> Result<(), AttemptError> {
    let (pipeline, mut request) = (host.pipeline(), record.to_request());
    let verdict = match settings.site {
        Some(site) => flow::process(pipeline, site, host, &mut request).await,
        None => {
            let site = pipeline.find_site(&record.site).unwrap_or_default();
            flow::forward_record(pipeline, site, host, &mut request).await
        }
    };
    match verdict.reply {
        Some(_) => Ok(()),
        None => Err(AttemptError::NoReply {
            cause: verdict.reason.display(pipeline).to_string(),
            is_transient: verdict.reason.is_transient(),
        }),
    }
}

/// In a form that `radclient -f` can send again.
fn as_radclient_text(record: &Record, cause: &str, dictionary: &Dictionary) -> Vec<u8> {
    let (client, cause) = (escaped(record.client.as_bytes()), escaped(cause.as_bytes()));
    let mut text = format!("# {:.0} from {client}: {cause}\n", record.arrival).into_bytes();
    // The delay would be untrue by then, and would make the timestamp look wrong.
    let mut attributes = record.attributes.clone();
    if let Ok(time) = event_time(&record.to_request()).try_into() {
        attributes.remove_all(known::ACCT_DELAY_TIME);
        attributes.set(Pair::integer(known::EVENT_TIMESTAMP, time));
    }
    for pair in attributes.iter() {
        if !pair.id.is_server_side() && !dictionary.is_secret(pair) {
            dictionary.print_pair(pair, &mut text);
            text.append_bytes(b"\n");
        }
    }
    text.append_bytes(b"\n");
    text
}

async fn run_blocking<T: Send + 'static>(
    store: &Arc<Store>,
    work: impl FnOnce(&Store) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let store = store.clone();
    tokio::task::spawn_blocking(move || work(&store)).await?
}
