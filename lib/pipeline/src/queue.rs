//! The queue in front of a backend, which keeps it working at its capacity however much is offered.
//!
//! A request that cannot have its turn soon is shed: it gets no reply, so that its NAS tries again
//! or elsewhere. While a queue is congested the newest request goes first, because the NAS is still
//! waiting for that one.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use radgate_radius::known;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::Request;
use crate::request::starts_eap;

/// A queue is congested once its oldest request has waited this long.
const CONGESTED_AFTER: Duration = Duration::from_millis(100);

/// A congested queue takes this many more requests, which is enough for a short stall. After that it takes only
/// two for each that it serves, because waiting in vain costs more than being shed at once.
const MAX_CREDIT: usize = 4096;
const CREDIT_FOR_A_TURN: usize = 2;

/// How many requests a backend is given at once.
#[derive(Clone, Copy)]
pub struct Concurrency {
    min: usize,
    max: usize,
    /// Between the two, as many as it can answer in this time.
    latency: Duration,
}

/// What holds for every queue of a configuration.
#[derive(Clone, Copy)]
pub struct QueueLimits {
    /// For one request, in all the queues that it passes.
    pub max_time: Duration,
    pub max_length: usize,
}

pub struct Queue(Arc<Mutex<State>>);

/// A request's turn at the backend, which lasts until this is dropped.
#[must_use]
pub struct Permit {
    /// Absent for a request that does not queue.
    queue: Option<Arc<Mutex<State>>>,
    granted: Instant,
    /// How many turns were running when this one began, itself included.
    in_flight: usize,
    /// The request's count of outages before its turn.
    outages: u32,
    /// Whether the backend was down, once the work is done.
    met_outage: Option<bool>,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Priority {
    /// It goes on with a conversation, all of whose rounds would be lost with it.
    Conversation,
    /// It has had a turn already, here or at another backend.
    UnderWay,
    New,
}

struct State {
    concurrency: Concurrency,
    limit: usize,
    in_flight: usize,
    /// For each priority, the oldest first. Some may have been cancelled.
    waiting: [VecDeque<Waiter>; 3],
    credit: usize,
    outages_in_a_row: usize,
}

struct Waiter {
    since: Instant,
    turn: oneshot::Sender<Result<Permit, Refusal>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
enum Refusal {
    Full,
    TooLate,
    BackendDown,
}

impl Concurrency {
    pub fn fixed(requests: usize) -> Self {
        Self::adaptive(requests, requests, Duration::ZERO)
    }

    /// For a backend that works off many requests together, at a speed that is not known.
    pub const fn adaptive(min: usize, max: usize, latency: Duration) -> Self {
        Self { min, max, latency }
    }
}

impl Default for QueueLimits {
    fn default() -> Self {
        Self {
            max_time: Duration::from_secs(2),
            max_length: 8192,
        }
    }
}

impl Request {
    pub fn priority(&self) -> Priority {
        let attributes = &self.lists.request;
        let answers_a_challenge = attributes.has(known::STATE) && !starts_eap(self);
        if self.is_inner() || answers_a_challenge || self.progress.is_unrepeatable {
            Priority::Conversation
        } else if self.progress.has_had_a_permit {
            Priority::UnderWay
        } else {
            Priority::New
        }
    }
}

impl Queue {
    pub fn new(concurrency: Concurrency) -> Self {
        Self(Arc::new(Mutex::new(State {
            concurrency,
            limit: concurrency.min,
            in_flight: 0,
            waiting: Default::default(),
            credit: MAX_CREDIT,
            outages_in_a_row: 0,
        })))
    }

    /// Waits for the request's turn. Without one, the request has been shed or has met an outage,
    /// and the module gives `fail`. A module passes its [`crate::Context`] for the limits.
    pub async fn enter(
        &self,
        limits: impl Into<QueueLimits>,
        request: &mut Request,
    ) -> Option<Permit> {
        self.enter_as(request.priority(), limits, request).await
    }

    pub async fn enter_as(
        &self,
        priority: Priority,
        limits: impl Into<QueueLimits>,
        request: &mut Request,
    ) -> Option<Permit> {
        let arrival = Instant::now();
        // Nobody is waiting for a dry run or a spooled record, and their callers bound their number.
        let Some(deadline) = request.deadline else {
            return Some(Permit::new(None, arrival, 0));
        };
        if !request.may_wait() {
            return None;
        }
        let limits: QueueLimits = limits.into();
        let time_left = limits.max_time.saturating_sub(request.progress.queued_for);
        let turn = match Instant::from_std(deadline) {
            deadline if deadline <= arrival => Err(Refusal::TooLate),
            // It cannot be tried again, here or at another server.
            deadline if request.progress.is_unrepeatable => {
                self.wait(priority, arrival, deadline, limits.max_length)
                    .await
            }
            deadline => {
                let until = deadline.min(arrival + time_left);
                self.wait(priority, arrival, until, limits.max_length).await
            }
        };
        match turn {
            Ok(mut permit) => {
                request.progress.queued_for += permit.granted.saturating_duration_since(arrival);
                request.progress.has_had_a_permit = true;
                permit.outages = request.progress.outages;
                return Some(permit);
            }
            Err(Refusal::Full) => request.shed("its queue is full"),
            Err(Refusal::TooLate) => request.shed("its turn did not come within max_queue_time"),
            Err(Refusal::BackendDown) => {
                request.note_outage("it is down, and other requests are finding out if it is back")
            }
        };
        None
    }

    /// Whether requests have been waiting for a while, so that more would only be shed.
    pub fn is_congested(&self) -> bool {
        let mut state = self.0.lock();
        state.remove_cancelled();
        let now = Instant::now();
        state
            .waiting
            .iter()
            .any(|waiters| is_congested(waiters, now))
    }

    /// How many requests are waiting for their turn.
    pub fn waiting(&self) -> usize {
        let mut state = self.0.lock();
        state.remove_cancelled();
        state.length()
    }

    async fn wait(
        &self,
        priority: Priority,
        now: Instant,
        until: Instant,
        max_length: usize,
    ) -> Result<Permit, Refusal> {
        let turn = {
            let mut state = self.0.lock();
            if state.in_flight < state.limit {
                state.in_flight += 1;
                return Ok(Permit::new(Some(self.0.clone()), now, state.in_flight));
            }
            if state.is_backend_down() {
                return Err(Refusal::BackendDown);
            }
            state.remove_cancelled();
            let waiters = &state.waiting[priority as usize];
            if priority != Priority::Conversation && is_congested(waiters, now) {
                state.credit = state.credit.checked_sub(1).ok_or(Refusal::Full)?;
            }
            if state.length() >= max_length {
                state.make_room(priority)?;
            }
            let (sender, receiver) = oneshot::channel();
            state.waiting[priority as usize].push_back(Waiter {
                since: now,
                turn: sender,
            });
            receiver
        };
        match tokio::time::timeout_at(until, turn).await {
            Ok(Ok(turn)) => turn,
            _ => Err(Refusal::TooLate),
        }
    }
}

impl Permit {
    fn new(queue: Option<Arc<Mutex<State>>>, granted: Instant, in_flight: usize) -> Self {
        Self {
            queue,
            granted,
            in_flight,
            outages: 0,
            met_outage: None,
        }
    }

    /// Ends the turn, and tells the queue how the backend did.
    pub fn finish(mut self, request: &Request) {
        self.met_outage = Some(request.progress.outages > self.outages);
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let Some(queue) = self.queue.take() else {
            return;
        };
        let now = Instant::now();
        let mut state = queue.lock();
        state.in_flight -= 1;
        state.credit = (state.credit + CREDIT_FOR_A_TURN).min(MAX_CREDIT);
        if let Some(met_outage) = self.met_outage {
            state.adjust_limit(now - self.granted, self.in_flight, met_outage);
        }
        while state.in_flight < state.limit
            && let Some(waiter) = state.next(now)
        {
            let permit = Self::new(Some(queue.clone()), now, state.in_flight + 1);
            match waiter.turn.send(Ok(permit)) {
                Ok(()) => state.in_flight += 1,
                // It was never counted, and dropping it as it is would take the lock again.
                Err(Ok(mut unused)) => unused.queue = None,
                Err(Err(_)) => {}
            }
        }
        // They fail at once, so that `redundant` can move on while their NAS still waits.
        if state.is_backend_down() {
            while let Some(waiter) = state.next(now) {
                waiter.refuse(Refusal::BackendDown);
            }
        }
    }
}

impl State {
    fn length(&self) -> usize {
        self.waiting.iter().map(VecDeque::len).sum()
    }

    /// One slow query is no outage, but a failure in each of the concurrent turns is.
    fn is_backend_down(&self) -> bool {
        self.outages_in_a_row >= self.concurrency.min
    }

    fn remove_cancelled(&mut self) {
        for waiters in &mut self.waiting {
            while waiters
                .front()
                .is_some_and(|oldest| oldest.turn.is_closed())
            {
                waiters.pop_front();
            }
        }
    }

    /// Sheds the oldest request that is no more important than the one that wants its place.
    fn make_room(&mut self, priority: Priority) -> Result<(), Refusal> {
        let mut queues = self.waiting[priority as usize..].iter_mut().rev();
        let oldest = queues.find_map(VecDeque::pop_front).ok_or(Refusal::Full)?;
        oldest.refuse(Refusal::Full);
        Ok(())
    }

    fn next(&mut self, now: Instant) -> Option<Waiter> {
        self.remove_cancelled();
        let waiters = self
            .waiting
            .iter_mut()
            .find(|waiters| !waiters.is_empty())?;
        if is_congested(waiters, now) {
            waiters.pop_back()
        } else {
            waiters.pop_front()
        }
    }

    /// The turn took `latency` among `in_flight` others, which tells how many fit the wanted latency.
    fn adjust_limit(&mut self, latency: Duration, in_flight: usize, met_outage: bool) {
        let Concurrency { min, max, .. } = self.concurrency;
        if met_outage {
            self.outages_in_a_row += 1;
            self.limit = min;
            return;
        }
        self.outages_in_a_row = 0;
        let wanted = self.concurrency.latency;
        let fitting = (in_flight as f64 * wanted.div_duration_f64(latency)) as usize;
        if latency > wanted {
            self.limit = self.limit.min(fitting).max(min);
        } else if fitting > self.limit && self.length() > 0 {
            self.limit = (self.limit + 1).min(max);
        }
    }
}

impl Waiter {
    fn refuse(self, refusal: Refusal) {
        let _was_cancelled = self.turn.send(Err(refusal));
    }
}

fn is_congested(waiters: &VecDeque<Waiter>, now: Instant) -> bool {
    let oldest = waiters.front();
    oldest.is_some_and(|oldest| now.saturating_duration_since(oldest.since) >= CONGESTED_AFTER)
}

#[cfg(test)]
mod tests {
    use tokio::task::{JoinHandle, yield_now};

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);
    const MAX_LENGTH: usize = 3;

    type Turn = JoinHandle<Result<Permit, Refusal>>;

    async fn join_at(queue: &Queue, priority: Priority, since: Instant, until: Instant) -> Turn {
        let queue = Queue(queue.0.clone());
        let turn =
            tokio::spawn(async move { queue.wait(priority, since, until, MAX_LENGTH).await });
        yield_now().await;
        turn
    }

    /// It arrives in the future, so it has not waited however slowly the test runs.
    async fn join(queue: &Queue, priority: Priority) -> Turn {
        let later = Instant::now() + HOUR;
        join_at(queue, priority, later, later).await
    }

    async fn join_long_ago(queue: &Queue) -> Turn {
        let now = Instant::now();
        join_at(queue, Priority::New, now - CONGESTED_AFTER, now + HOUR).await
    }

    async fn permit_of(turn: Turn) -> Permit {
        turn.await.unwrap().unwrap()
    }

    async fn refusal_of(turn: Turn) -> Option<Refusal> {
        turn.await.unwrap().err()
    }

    async fn busy_queue() -> (Queue, Permit) {
        let queue = Queue::new(Concurrency::fixed(1));
        let running = permit_of(join(&queue, Priority::New).await).await;
        (queue, running)
    }

    #[tokio::test]
    async fn the_oldest_goes_first_until_the_queue_is_congested() {
        let (queue, running) = busy_queue().await;
        let first = join(&queue, Priority::New).await;
        let _second = join(&queue, Priority::New).await;
        assert!(!queue.is_congested());
        drop(running);
        assert_eq!(refusal_of(first).await, None);

        let (queue, running) = busy_queue().await;
        let _first = join_long_ago(&queue).await;
        let second = join(&queue, Priority::New).await;
        assert!(queue.is_congested());
        drop(running);
        assert_eq!(refusal_of(second).await, None);
    }

    #[tokio::test]
    async fn a_conversation_goes_first_and_is_not_pushed_out_by_new_logins() {
        let (queue, running) = busy_queue().await;
        let oldest_new = join(&queue, Priority::New).await;
        let conversation = join(&queue, Priority::Conversation).await;
        for _ in 0..MAX_LENGTH {
            join(&queue, Priority::New).await;
        }
        assert_eq!(refusal_of(oldest_new).await, Some(Refusal::Full));
        assert_eq!(queue.waiting(), MAX_LENGTH);
        drop(running);
        assert_eq!(refusal_of(conversation).await, None);
    }

    #[tokio::test]
    async fn lasting_overload_is_shed_on_arrival_but_for_conversations() {
        let (queue, running) = busy_queue().await;
        let _oldest = join_long_ago(&queue).await;
        queue.0.lock().credit = 0;
        let new = join(&queue, Priority::New).await;
        assert_eq!(refusal_of(new).await, Some(Refusal::Full));
        let conversation = join(&queue, Priority::Conversation).await;
        drop(running);
        let _running = permit_of(conversation).await;
        let _new = join(&queue, Priority::New).await;
        assert_eq!(queue.waiting(), 2);
    }

    #[tokio::test]
    async fn a_cancelled_request_takes_no_turn() {
        let (queue, running) = busy_queue().await;
        let staying = join_long_ago(&queue).await;
        let leaving = join_at(&queue, Priority::New, Instant::now(), Instant::now()).await;
        assert_eq!(refusal_of(leaving).await, Some(Refusal::TooLate));
        drop(running);
        drop(permit_of(staying).await);
        assert_eq!(queue.0.lock().in_flight, 0);
    }

    #[tokio::test]
    async fn a_backend_that_is_down_is_given_probes_and_no_queue() {
        let (queue, mut running) = busy_queue().await;
        let probe = join(&queue, Priority::New).await;
        let other = join(&queue, Priority::New).await;
        running.met_outage = Some(true);
        drop(running);
        assert_eq!(refusal_of(other).await, Some(Refusal::BackendDown));
        let late = join(&queue, Priority::New).await;
        assert_eq!(refusal_of(late).await, Some(Refusal::BackendDown));

        permit_of(probe).await.finish(&Request::default());
        assert!(!queue.0.lock().is_backend_down());
    }

    #[tokio::test]
    async fn the_limit_grows_with_quick_answers_and_shrinks_with_slow_ones() {
        let latency = Duration::from_millis(50);
        let queue = Queue::new(Concurrency::adaptive(1, 8, latency));
        let _running = permit_of(join(&queue, Priority::New).await).await;
        let _waiting = join(&queue, Priority::New).await;
        let mut state = queue.0.lock();
        for _ in 0..20 {
            state.adjust_limit(latency / 4, 1, false);
        }
        assert_eq!(state.limit, 4);
        state.adjust_limit(2 * latency, 4, false);
        assert_eq!(state.limit, 2);
    }
}
