//! Runs recorded requests through two configurations, and reports who would be treated differently.
//! The replies in a capture can take the place of the old configuration.
//!
//! One thread reads the traffic and hands it on in batches. A thread for each core runs them
//! without a trace, and again with one where the two configurations disagree.

mod alignment;
mod answer;
mod arrival;
mod cause;
mod change;
mod comparer;
mod comparison;
mod detail;
mod finding;
mod input;
mod recorded;
mod report;

use std::io::Read;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};
use std::thread;

use anyhow::{Result, anyhow};
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};

use self::comparer::Comparer;
pub use self::comparison::{Comparison, Options};
use self::recorded::Recorded;
pub use self::report::Report;

/// Enough requests that the locks cost nothing.
const BATCH_SIZE: usize = 256;

/// Requests, each with its position in the traffic.
type Batch = Vec<(u64, Recorded)>;

impl Comparison {
    /// The kind of traffic is told by its first bytes.
    pub fn replay(&self, traffic: impl Read + Send, options: &Options) -> Result<Report> {
        let report = Mutex::new(Report::new(self.has_old, options.lists_requests));
        let now = options.time.unwrap_or_else(Timestamp::now);
        let cores = thread::available_parallelism().map_or(1, usize::from);
        // One for all threads, because they share the stores' connections, and a connection works
        // only while the runtime that opened it is running.
        let runtime = &Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()?;
        let (sender, receiver) = sync_channel(2 * cores);
        // Only the workers hold it, so the reader cannot wait for workers that have ended.
        let receiver = Arc::new(Mutex::new(receiver));
        let skipped = thread::scope(|scope| {
            let workers: Vec<_> = std::iter::repeat_n(receiver, cores)
                .map(|batches| {
                    let (comparer, report) = (Comparer::new(self, options, now), &report);
                    scope.spawn(move || work(comparer, runtime, &batches, report))
                })
                .collect();
            let (mut batch, mut position) = (Batch::new(), 0);
            let skipped = input::read(traffic, self, &mut |recorded| {
                position += 1;
                batch.push((position, recorded));
                if batch.len() == BATCH_SIZE {
                    // Joining the workers tells why they have gone.
                    let _ = sender.send(std::mem::take(&mut batch));
                }
            });
            let _ = sender.send(batch);
            drop(sender);
            for worker in workers {
                let ended = worker.join();
                ended.map_err(|_| anyhow!("replaying failed inside radgate itself"))?;
            }
            skipped
        })?;
        let mut report = report.into_inner();
        report.skipped.merge(skipped);
        Ok(report)
    }
}

fn work(
    mut comparer: Comparer,
    runtime: &Runtime,
    batches: &Mutex<Receiver<Batch>>,
    report: &Mutex<Report>,
) {
    let mut findings = Vec::new();
    loop {
        let Ok(batch) = batches.lock().recv() else {
            return;
        };
        runtime.block_on(async {
            for (position, recorded) in batch {
                let place = recorded.place();
                findings.push((position, place, comparer.compare(recorded).await));
            }
        });
        let mut report = report.lock();
        for (position, place, finding) in findings.drain(..) {
            report.add(position, place, finding);
        }
    }
}
