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
use tokio_util::sync::ReusableBoxFuture;

use super::duplicates::Exchange;
use super::inlet::ReplySink;
use super::job::{Delivery, Job};
use super::occupancy::Class;
use super::outbox::Outbox;
use super::spares::{JobPool, Spare};
use super::{Discard, discard};
use crate::config::{ClientId, Config};
use crate::net::udp;
use crate::telemetry::counts::LatencyBatch;

pub(super) type Running = ReusableBoxFuture<'static, (Box<Job>, Verdict)>;

/// A request that counts in the occupancy.
struct Waiter {
    exchange: Exchange,
    client: ClientId,
    /// Taken when it is done.
    state: Option<State>,
}

enum State {
    Running(Running),
    /// The unsigned reject, which waits for the reject delay.
    Delayed(Vec<u8>, Pin<Box<Sleep>>),
}

/// What a [`Waiter`] has come to.
enum Progress {
    Decided(Spare, Verdict),
    Due(Vec<u8>),
    Panicked,
}

pub(super) struct Group<I> {
    inlet: Arc<I>,
    config: Arc<Config>,
    waiters: FuturesUnordered<Waiter>,
    spares: Arc<JobPool>,
    arrival: Instant,
}

thread_local! {
    static OUTBOX: RefCell<Outbox> = RefCell::default();
    static FINISHED: RefCell<Vec<Spare>> = RefCell::default();
}

impl<I: ReplySink> Group<I> {
    pub(super) fn new(
        inlet: Arc<I>,
        config: Arc<Config>,
        spares: Arc<JobPool>,
        arrival: Instant,
    ) -> Self {
        Self {
            inlet,
            config,
            waiters: FuturesUnordered::new(),
            spares,
            arrival,
        }
    }

    pub(super) fn add_running(&self, exchange: Exchange, client: ClientId, running: Running) {
        self.inlet
            .server()
            .occupancy
            .enter(Class::of(exchange.code()));
        let state = Some(State::Running(running));
        self.waiters.push(Waiter {
            exchange,
            client,
            state,
        });
    }

    /// Holds a reject back, unless too many are being held already.
    pub(super) fn add_delayed(
        &self,
        exchange: Exchange,
        client: ClientId,
        reject: Vec<u8>,
        delay: Duration,
    ) {
        let occupancy = &self.inlet.server().occupancy;
        if occupancy.count(Class::DelayedReject) >= self.config.settings.max_requests {
            return self.give_up(
                &exchange,
                client,
                Discard::Overloaded,
                &"too many rejects are being delayed",
            );
        }
        occupancy.enter(Class::DelayedReject);
        let state = Some(State::Delayed(reject, Box::pin(tokio::time::sleep(delay))));
        self.waiters.push(Waiter {
            exchange,
            client,
            state,
        });
    }

    pub(super) async fn see_through(mut self) {
        let patience = self.config.settings.max_request_time;
        let mut deadline = pin!(tokio::time::sleep(patience));
        let mut is_overdue = false;
        std::future::poll_fn(|task| {
            self.advance(task);
            if !is_overdue && !self.waiters.is_empty() && deadline.as_mut().poll(task).is_ready() {
                is_overdue = true;
                self.abandon_running(patience);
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
        OUTBOX.with_borrow_mut(|outbox| {
            while let Poll::Ready(Some((exchange, client, progress))) =
                self.waiters.poll_next_unpin(task)
            {
                let class = match progress {
                    Progress::Due(_) => Class::DelayedReject,
                    _ => Class::of(exchange.code()),
                };
                left[class as usize] += 1;
                if matches!(progress, Progress::Decided(..)) {
                    decided.add(exchange.code());
                }
                if catch_unwind(AssertUnwindSafe(|| {
                    self.conclude(exchange, client, progress, outbox);
                }))
                .is_err()
                {
                    self.give_up(&exchange, client, Discard::Panicked, &"");
                }
            }
            FINISHED.with_borrow_mut(|finished| self.spares.give_back(finished));
            let now = Instant::now();
            outbox.flush(&*self.inlet, &self.config, now);
            if self.config.watch.is_some() {
                decided.took(now - self.arrival);
            }
        });
        // Only now, because a server that is stopping exits as soon as nothing is counted.
        self.inlet.server().occupancy.leave(left);
    }

    fn conclude(
        &self,
        exchange: Exchange,
        client: ClientId,
        progress: Progress,
        outbox: &mut Outbox,
    ) {
        match progress {
            Progress::Decided((mut job, room), verdict) => {
                let delivery = job.conclude(verdict, &mut outbox.draft);
                FINISHED.with_borrow_mut(|finished| finished.push((job, room)));
                match delivery {
                    Delivery::Now => outbox.post(exchange, client),
                    Delivery::After(delay) => {
                        self.add_delayed(exchange, client, outbox.draft.clone(), delay);
                    }
                    Delivery::Never => drop(self.inlet.duplicates().finish(
                        &exchange,
                        None,
                        Instant::now(),
                    )),
                    Delivery::NotThisTime => self.inlet.duplicates().forget(&exchange),
                }
            }
            Progress::Due(reject) => {
                outbox.draft = reject;
                outbox.post(exchange, client);
            }
            Progress::Panicked => self.give_up(&exchange, client, Discard::Panicked, &""),
        }
    }

    fn abandon_running(&mut self, patience: Duration) {
        let mut left = [0; Class::COUNT];
        for waiter in std::mem::take(&mut self.waiters) {
            if matches!(waiter.state, Some(State::Running(_))) {
                left[Class::of(waiter.exchange.code()) as usize] += 1;
                let detail = format_args!("no answer after {patience:?}");
                self.give_up(&waiter.exchange, waiter.client, Discard::Deadline, &detail);
            } else {
                self.waiters.push(waiter);
            }
        }
        self.inlet.server().occupancy.leave(left);
    }

    fn give_up(
        &self,
        exchange: &Exchange,
        client: ClientId,
        reason: Discard,
        detail: &dyn std::fmt::Display,
    ) {
        self.inlet
            .duplicates()
            .finish(exchange, None, Instant::now());
        let name = &self.config.clients.get(client).name;
        discard(reason, udp::unmapped(exchange.ends().peer), name, detail);
    }
}

impl Future for Waiter {
    type Output = (Exchange, ClientId, Progress);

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
        Poll::Ready((self.exchange, self.client, progress))
    }
}

impl Waiter {
    fn wait_in<T>(&mut self, state: State) -> Poll<T> {
        self.state = Some(state);
        Poll::Pending
    }
}
