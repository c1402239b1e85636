//! The requests of one batch that could not be finished on the thread that received them. They
//! share one task and one deadline, and those that finish together are answered together.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use radgate_pipeline::batch::Batch;
use radgate_pipeline::flow::Verdict;
use tokio::time::Sleep;

use super::life_cycle::{FinishedJob, JobFuture, JobPool};
use super::replies::{Recipient, ReplyBatch, Responder};
use crate::telemetry::Discard;
use crate::telemetry::counters::{Class, LatencyBatch, PendingCounts};

pub(super) struct WaitingBatch {
    responder: Arc<Responder>,
    waiters: FuturesUnordered<Waiter>,
    pool: Arc<JobPool>,
    arrival: Instant,
}

/// A request that counts as pending.
struct Waiter {
    recipient: Recipient,
    /// Taken when it is done.
    state: Option<State>,
}

enum State {
    Running(JobFuture),
    /// The unsigned reject, which waits for the reject delay.
    Delayed(Vec<u8>, Pin<Box<Sleep>>),
}

/// What a [`Waiter`] has come to.
enum Progress {
    Decided(FinishedJob, Verdict),
    Due(Vec<u8>),
    Panicked,
}

thread_local! {
    static REPLIES: RefCell<ReplyBatch> = RefCell::default();
    static FINISHED: RefCell<Vec<FinishedJob>> = RefCell::default();
}

impl WaitingBatch {
    pub(super) fn new(responder: Arc<Responder>, pool: Arc<JobPool>, arrival: Instant) -> Self {
        Self {
            responder,
            waiters: FuturesUnordered::new(),
            pool,
            arrival,
        }
    }

    pub(super) fn add_running(&self, recipient: Recipient, future: JobFuture) {
        self.pending().enter(Class::of(recipient.exchange.code()));
        let state = Some(State::Running(future));
        self.waiters.push(Waiter { recipient, state });
    }

    /// Holds a reject back, unless too many are being held already.
    pub(super) fn add_delayed(&self, recipient: Recipient, reject: Vec<u8>, delay: Duration) {
        let limit = self.responder.running.config.settings.max_requests;
        if self.pending().count(Class::DelayedReject) >= limit {
            let detail = "too many rejects are being delayed";
            return self
                .responder
                .give_up(&recipient, Discard::Overloaded, &detail);
        }
        self.pending().enter(Class::DelayedReject);
        let state = Some(State::Delayed(reject, Box::pin(tokio::time::sleep(delay))));
        self.waiters.push(Waiter { recipient, state });
    }

    /// Ends when each request has been answered or given up.
    pub(super) async fn run(mut self) {
        let timeout = self.responder.running.config.settings.max_request_time;
        let mut deadline = pin!(tokio::time::sleep(timeout));
        let mut is_overdue = false;
        std::future::poll_fn(|task| {
            self.advance(task);
            if !is_overdue && !self.waiters.is_empty() && deadline.as_mut().poll(task).is_ready() {
                is_overdue = true;
                self.abandon_running(timeout);
                self.advance(task);
            }
            if self.waiters.is_empty() {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        })
        .await;
    }

    fn advance(&mut self, task: &mut Context) {
        let _batch = Batch::open();
        let mut left = [0; Class::COUNT];
        let mut decided = LatencyBatch::default();
        REPLIES.with_borrow_mut(|replies| {
            while let Poll::Ready(Some((recipient, progress))) = self.waiters.poll_next_unpin(task)
            {
                let code = recipient.exchange.code();
                let class = match progress {
                    Progress::Due(_) => Class::DelayedReject,
                    _ => Class::of(code),
                };
                left[class as usize] += 1;
                if matches!(progress, Progress::Decided(..)) {
                    decided.add(code);
                }
                let conclude = || self.conclude(&recipient, progress, replies);
                if catch_unwind(AssertUnwindSafe(conclude)).is_err() {
                    self.responder.give_up(&recipient, Discard::Panicked, &"");
                }
            }
            FINISHED.with_borrow_mut(|finished| self.pool.give_back(finished));
            let Responder {
                server, running, ..
            } = &*self.responder;
            let now = (server.clock.instant)();
            replies.send(&self.responder, now);
            if running.observer.is_some() {
                server.counters.add_latencies(decided, now - self.arrival);
            }
        });
        // Only now, because a server that is stopping exits as soon as nothing is counted.
        self.pending().leave(left);
    }

    fn conclude(&self, recipient: &Recipient, progress: Progress, replies: &mut ReplyBatch) {
        match progress {
            Progress::Decided((mut job, future), verdict) => {
                if let Some(delay) = replies.answer(&self.responder, recipient, &mut job, verdict) {
                    self.add_delayed(*recipient, replies.draft.clone(), delay);
                }
                FINISHED.with_borrow_mut(|finished| finished.push((job, future)));
            }
            Progress::Due(reject) => {
                replies.draft = reject;
                replies.add_draft(recipient);
            }
            Progress::Panicked => self.responder.give_up(recipient, Discard::Panicked, &""),
        }
    }

    fn abandon_running(&mut self, timeout: Duration) {
        let mut left = [0; Class::COUNT];
        for waiter in std::mem::take(&mut self.waiters) {
            if matches!(waiter.state, Some(State::Running(_))) {
                left[Class::of(waiter.recipient.exchange.code()) as usize] += 1;
                let detail = format_args!("no answer after {timeout:?}");
                self.responder
                    .give_up(&waiter.recipient, Discard::Deadline, &detail);
            } else {
                self.waiters.push(waiter);
            }
        }
        self.pending().leave(left);
    }

    fn pending(&self) -> &PendingCounts {
        &self.responder.server.counters.pending
    }
}

impl Future for Waiter {
    type Output = (Recipient, Progress);

    fn poll(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<Self::Output> {
        let progress = match self.state.take() {
            Some(State::Running(mut running)) => {
                match catch_unwind(AssertUnwindSafe(|| running.poll(task))) {
                    Ok(Poll::Ready((job, verdict))) => Progress::Decided((job, running), verdict),
                    Ok(Poll::Pending) => return self.wait_in(State::Running(running)),
                    Err(_) => Progress::Panicked,
                }
            }
            Some(State::Delayed(reject, mut timer)) => match timer.as_mut().poll(task) {
                Poll::Ready(()) => Progress::Due(reject),
                Poll::Pending => return self.wait_in(State::Delayed(reject, timer)),
            },
            None => return Poll::Pending,
        };
        Poll::Ready((self.recipient, progress))
    }
}

impl Waiter {
    fn wait_in<T>(&mut self, state: State) -> Poll<T> {
        self.state = Some(state);
        Poll::Pending
    }
}
