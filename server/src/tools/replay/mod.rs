//! Runs recorded requests through two configurations, and reports who would be treated differently.
//!
//! One thread reads the traffic and hands it on in batches. A thread for each core rehearses them
//! without a trace, and again with one where the two configurations disagree.

mod arrival;
mod cause;
mod change;
mod detail;
mod input;
mod judge;
mod print;
mod report;
mod skip;

use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};
use std::thread;

use anyhow::{Result, anyhow};
use jiff::Timestamp;
use parking_lot::Mutex;
use radgate_source::Diagnostic;
use tokio::runtime::{Builder, Runtime};

use self::cause::ChangedSettings;
use self::input::Recorded;
use self::judge::Judge;
pub use self::report::Report;
use crate::config::Config;
use crate::engine::dry_run::HomeAnswer;

/// Enough requests that the locks cost nothing.
const BATCH_SIZE: usize = 256;

/// The configuration that is live, and the one that is to replace it.
pub struct Comparison {
    old: Config,
    new: Config,
    settings: ChangedSettings,
}

/// What stands in where the traffic does not say.
#[derive(Default)]
pub struct Options {
    pub(crate) time: Option<Timestamp>,
    pub(crate) client: Option<String>,
    pub(crate) home: HomeAnswer,
    pub(crate) trust_password: bool,
    pub(crate) trace_all: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Side {
    New,
    Old,
}

/// Requests, each with its position in the traffic.
type Batch = Vec<(u64, Recorded)>;

impl Comparison {
    /// The error holds the directory that does not load, and why.
    pub fn load<'p>(old: &'p Path, new: &'p Path) -> Result<Self, (&'p Path, Vec<Diagnostic>)> {
        let load = |directory| {
            let loaded = Config::load_for_dry_run(directory);
            loaded.config.ok_or((directory, loaded.diagnostics))
        };
        Ok(Self {
            old: load(old)?,
            new: load(new)?,
            settings: ChangedSettings::between(old, new),
        })
    }

    /// The kind of traffic is told by its first bytes.
    pub fn replay(&self, traffic: impl Read + Send, options: &Options) -> Result<Report> {
        let report = Mutex::new(Report::default());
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
                    let (judge, report) = (Judge::new(self, options, now), &report);
                    scope.spawn(move || work(judge, runtime, &batches, report))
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

    pub(crate) fn old(&self) -> &Config {
        &self.old
    }

    fn config(&self, side: Side) -> &Config {
        match side {
            Side::Old => &self.old,
            Side::New => &self.new,
        }
    }
}

impl Side {
    fn name(self) -> &'static str {
        match self {
            Self::Old => "old",
            Self::New => "new",
        }
    }
}

fn work(
    mut judge: Judge,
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
                findings.push((position, judge.judge(recorded).await));
            }
        });
        let mut report = report.lock();
        for (position, finding) in findings.drain(..) {
            report.add(position, finding);
        }
    }
}
