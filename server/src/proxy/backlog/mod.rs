//! How many requests a home server can be given before they only wait in its queue. No I/O here:
//! the caller says what happened and when.
//!
//! Slow answers alone prove nothing, since a push approval or a distant realm is slow at any load.
//! A queue shows in two ways. No new request overtakes the older ones, and so each answer takes
//! longer than the one before. There is no limit until both have been seen.

use std::time::{Duration, Instant};

/// A measurement takes at least this long, and this many answers that were not overtaken.
const MIN_INTERVAL: Duration = Duration::from_millis(50);
const MIN_SAMPLES: u32 = 4;
/// A queue grows steadily. Whatever one measurement adds beyond this is taken for a change of pace.
const MAX_STEP: Duration = Duration::from_millis(40);
const RISE_OF_A_QUEUE: Duration = Duration::from_millis(120);
/// Among fewer requests, chance alone can look like a queue.
const SHORTEST_QUEUE: usize = 32;
const MIN_LIMIT: usize = 4;
/// A limit that has refused nothing for this long is lifted, and a fast answer is forgotten.
const MEMORY: Duration = Duration::from_secs(5);
/// A server that answers some requests, and has this many open, is dropping the others.
const OPEN_WHEN_DROPPING: usize = 128;

pub(super) struct Backlog {
    /// How long a request may wait in the server's queue.
    queue_time: Duration,
    open: usize,
    /// Requests are numbered from 1 as they are sent.
    last_sent: u64,
    newest_answered: u64,
    last_answer: Option<Instant>,
    interval: Interval,
    answers_per_second: f64,
    /// The last measurement, and the part of it that has built up steadily.
    latency: Option<Duration>,
    rise: Duration,
    recent_fastest: Option<(Duration, Instant)>,
    limit: Option<Limit>,
}

/// What held when a request was sent.
#[derive(Clone, Copy)]
pub(super) struct Sent {
    number: u64,
    at: Instant,
    queued: usize,
    open: usize,
}

struct Interval {
    began: Instant,
    answers: u32,
    samples: u32,
    fastest: Duration,
    /// The longest queue that one of the samples joined.
    queued: usize,
}

struct Limit {
    requests: usize,
    /// What the server takes without a queue.
    base_latency: Duration,
    /// While answers take longer than wanted: the worst latency, and the queue that it was seen with.
    worst: Option<(Duration, usize)>,
    last_needed: Instant,
}

impl Backlog {
    pub(super) fn new(queue_time: Duration, now: Instant) -> Self {
        Self {
            queue_time,
            open: 0,
            last_sent: 0,
            newest_answered: 0,
            last_answer: None,
            interval: Interval::new(now),
            answers_per_second: 0.0,
            latency: None,
            rise: Duration::ZERO,
            recent_fastest: None,
            limit: None,
        }
    }

    pub(super) fn open(&self) -> usize {
        self.open
    }

    /// `None` if the queue is full. A conversation may go beyond the limit, which then keeps new
    /// logins out until there is room again.
    pub(super) fn admit(&mut self, is_conversation: bool, now: Instant) -> Option<Sent> {
        let queued = self.queued();
        self.limit.take_if(|limit| !limit.is_needed(now));
        if let Some(limit) = &mut self.limit {
            let extra = if is_conversation {
                limit.requests / 2
            } else {
                0
            };
            if queued >= limit.requests + extra {
                limit.last_needed = now;
                return None;
            }
        }
        self.open += 1;
        self.last_sent += 1;
        Some(Sent {
            number: self.last_sent,
            at: now,
            queued,
            open: self.open,
        })
    }

    pub(super) fn answered(&mut self, sent: Sent, now: Instant) {
        self.open -= 1;
        self.last_answer = Some(now);
        let interval = &mut self.interval;
        interval.answers += 1;
        if sent.number < self.newest_answered {
            return;
        }
        self.newest_answered = sent.number;
        interval.samples += 1;
        interval.fastest = interval.fastest.min(now - sent.at);
        interval.queued = interval.queued.max(sent.queued);
        if interval.samples >= MIN_SAMPLES && now - interval.began >= MIN_INTERVAL {
            self.measure(now);
        }
    }

    pub(super) fn abandoned(&mut self) {
        self.open -= 1;
    }

    pub(super) fn is_limited(&self, now: Instant) -> bool {
        let limit = self.limit.as_ref();
        limit.is_some_and(|limit| limit.is_needed(now))
    }

    /// Whether a request that is still unanswered was lost to overload, and not to an outage.
    pub(super) fn has_dropped(&self, sent: Sent, now: Instant) -> bool {
        let is_alive = self.last_answer.is_some_and(|answer| answer >= sent.at);
        is_alive && (self.is_limited(now) || self.open.max(sent.open) >= OPEN_WHEN_DROPPING)
    }

    /// A request that a later one has overtaken waits for something else than its turn.
    fn queued(&self) -> usize {
        self.open
            .min((self.last_sent - self.newest_answered) as usize)
    }

    fn measure(&mut self, now: Instant) {
        let interval = std::mem::replace(&mut self.interval, Interval::new(now));
        let rate = f64::from(interval.answers) / (now - interval.began).as_secs_f64();
        self.answers_per_second = f64::midpoint(self.answers_per_second, rate);

        let latency = interval.fastest;
        let previous = self.latency.replace(latency).unwrap_or(latency);
        self.rise = (self.rise + latency.min(previous + MAX_STEP)).saturating_sub(previous);
        self.recent_fastest
            .take_if(|(fastest, seen)| latency <= *fastest || now - *seen > MEMORY);
        let (fastest, _) = *self.recent_fastest.get_or_insert((latency, now));

        match self.limit.take() {
            Some(limit) => self.adjust(limit, &interval, now),
            None => self.look_for_queue(fastest.min(latency.saturating_sub(self.rise)), now),
        }
    }

    fn look_for_queue(&mut self, base_latency: Duration, now: Instant) {
        let (queued, requests) = (self.queued(), self.answerable(base_latency));
        // The slower a server is, the more its answers vary by chance.
        let has_risen = self.rise >= RISE_OF_A_QUEUE.max(base_latency / 2);
        if has_risen && queued >= SHORTEST_QUEUE.max(requests + requests / 2) {
            self.limit = Some(Limit {
                requests,
                base_latency,
                worst: None,
                last_needed: now,
            });
        }
    }

    fn adjust(&mut self, mut limit: Limit, interval: &Interval, now: Instant) {
        let latency = interval.fastest;
        let wanted = limit.base_latency + self.queue_time;
        if latency <= wanted {
            limit.worst = None;
        } else if limit.is_in_vain(interval) {
            // If this is a mistake, the next limit must not take the standing queue for the base.
            (self.rise, self.recent_fastest) = (Duration::ZERO, Some((limit.base_latency, now)));
            return;
        }
        limit.base_latency = limit.base_latency.min(latency);
        limit.requests = self.answerable(limit.base_latency);
        // Answers that come in bursts overstate the rate.
        if latency > wanted {
            let fitting = interval.queued as f64 * wanted.div_duration_f64(latency);
            limit.requests = limit.requests.min(fitting as usize).max(MIN_LIMIT);
        }
        self.rise = latency.saturating_sub(limit.base_latency);
        self.limit = Some(limit);
    }

    /// Little's law: how many requests the server works off in the time that one may take.
    fn answerable(&self, base_latency: Duration) -> usize {
        let time = base_latency + self.queue_time;
        MIN_LIMIT.max((self.answers_per_second * time.as_secs_f64()) as usize)
    }
}

impl Interval {
    fn new(began: Instant) -> Self {
        Self {
            began,
            answers: 0,
            samples: 0,
            fastest: Duration::MAX,
            queued: 0,
        }
    }
}

impl Limit {
    /// If a much shorter queue has not made the server faster, it has simply become slow.
    fn is_in_vain(&mut self, slow: &Interval) -> bool {
        self.worst
            .take_if(|(latency, _)| slow.fastest > latency.mul_f64(1.1));
        let (latency, queued) = *self.worst.get_or_insert((slow.fastest, slow.queued));
        let is_as_slow = slow.fastest >= latency.mul_f64(0.9);
        slow.queued <= MIN_LIMIT || (is_as_slow && slow.queued <= queued * 2 / 3)
    }

    fn is_needed(&self, now: Instant) -> bool {
        now - self.last_needed < MEMORY
    }
}

#[cfg(test)]
mod tests;
