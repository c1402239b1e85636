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
mod tests {
    //! Home servers of several kinds, on a simulated clock. Times are in seconds.

    use std::collections::BTreeMap;
    use std::ops::Range;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const SECONDS: f64 = 30.0;
    const NAS_PATIENCE: f64 = 3.0;
    const SEEDS: Range<u64> = 0..8;

    /// Gives the time at which a request that arrives now is answered, unless it never is.
    trait Server: FnMut(f64, &mut StdRng) -> Option<f64> {}
    impl<F: FnMut(f64, &mut StdRng) -> Option<f64>> Server for F {}

    #[derive(Debug, Default)]
    struct Tally {
        offered: u32,
        timely: u32,
        refused: u32,
        refused_conversations: u32,
        /// Timeouts that are not put down to overload, and so become rejects.
        rejected: u32,
    }

    struct Load {
        per_second: f64,
        conversations_per_second: f64,
        response_window: f64,
    }

    impl Load {
        fn of(per_second: f64) -> Self {
            Self {
                per_second,
                conversations_per_second: 0.0,
                response_window: 5.0,
            }
        }

        fn on(&self, mut server: impl Server, seed: u64) -> Tally {
            let (start, mut random) = (Instant::now(), StdRng::seed_from_u64(seed));
            let at = |time| start + Duration::from_secs_f64(time);
            let mut backlog = Backlog::new(Duration::from_secs(1), start);
            let (mut tally, mut now) = (Tally::default(), 0.0);
            let mut endings = BTreeMap::new();
            while now < SECONDS {
                now += exponential(1.0 / self.per_second, &mut random);
                while let Some(first) = endings.first_entry()
                    && *first.key() <= (at(now), u64::MAX)
                {
                    let ((end, _), (sent, is_answered)) = first.remove_entry();
                    if is_answered {
                        backlog.answered(sent, end);
                    } else {
                        tally.rejected += u32::from(!backlog.has_dropped(sent, end));
                        backlog.abandoned();
                    }
                }
                tally.offered += 1;
                let is_conversation =
                    random.random_bool(self.conversations_per_second / self.per_second);
                let Some(sent) = backlog.admit(is_conversation, at(now)) else {
                    tally.refused += 1;
                    tally.refused_conversations += u32::from(is_conversation);
                    continue;
                };
                let timeout = now + self.response_window;
                let answer = server(now, &mut random).filter(|answer| *answer < timeout);
                let is_timely = answer.is_some_and(|end| end < SECONDS.min(now + NAS_PATIENCE));
                tally.timely += u32::from(is_timely);
                let end = at(answer.unwrap_or(timeout));
                endings.insert((end, sent.number), (sent, answer.is_some()));
            }
            tally
        }
    }

    fn exponential(mean: f64, random: &mut StdRng) -> f64 {
        -mean * (1.0 - random.random::<f64>()).ln()
    }

    /// Its workers take requests from one queue, which drops what would wait longer than `longest_wait`.
    fn queueing(capacity: f64, workers: u32, distance: f64, longest_wait: f64) -> impl Server {
        let mut free_at = vec![0.0_f64; workers as usize];
        move |now: f64, random: &mut StdRng| {
            let worker = free_at.iter_mut().min_by(|a, b| a.total_cmp(b))?;
            if *worker > now + longest_wait {
                return None;
            }
            let work = f64::from(workers) / capacity * random.random_range(0.5..1.5);
            *worker = worker.max(now) + work;
            Some(*worker + distance)
        }
    }

    #[test]
    fn an_overloaded_server_goes_on_answering_in_time() {
        for (capacity, workers, distance, longest_wait) in [
            (500.0, 1, 0.0, f64::INFINITY),
            (500.0, 32, 0.0, f64::INFINITY),
            (500.0, 4, 0.3, f64::INFINITY),
            (50.0, 2, 0.0, f64::INFINITY),
            (500.0, 1, 0.0, 2.0),
            (500.0, 1, 0.0, 0.5),
            (500.0, 1, 0.0, 0.05),
        ] {
            for (times, seed) in [1.2, 2.0, 5.0, 10.0].into_iter().cycle().zip(SEEDS) {
                let server = queueing(capacity, workers, distance, longest_wait);
                let tally = Load::of(capacity * times).on(server, seed);
                let case = format!(
                    "{times} x {capacity}/s {workers} {distance} {longest_wait}: {tally:?}"
                );
                assert!(
                    f64::from(tally.timely) > 0.85 * capacity * SECONDS,
                    "{case}"
                );
                assert_eq!(tally.rejected, 0, "{case}");
            }
        }
    }

    #[test]
    fn the_limit_follows_a_capacity_that_changes() {
        for seed in SEEDS {
            let mut free_at = 0.0_f64;
            let server = |now: f64, _: &mut StdRng| {
                let capacity = match free_at as u32 {
                    0..8 => 500.0,
                    8..14 => 250.0,
                    14..20 => 120.0,
                    _ => 1000.0,
                };
                free_at = free_at.max(now) + 1.0 / capacity;
                Some(free_at)
            };
            let tally = Load::of(5000.0).on(server, seed);
            assert!(tally.timely > 15_500 && tally.rejected == 0, "{tally:?}");
        }
    }

    #[test]
    fn a_server_that_keeps_up_is_never_limited() {
        for seed in SEEDS {
            let tally = Load::of(450.0).on(queueing(500.0, 4, 0.0, f64::INFINITY), seed);
            assert_eq!((tally.refused, tally.timely > 13_000), (0, true));
        }
    }

    #[test]
    fn a_server_that_is_only_slow_is_never_limited() {
        type Delay = fn(f64, &mut StdRng) -> f64;
        let delays: [(&str, Delay); 7] = [
            ("always the same", |_, _| 4.0),
            ("distant", |_, random| random.random_range(0.8..1.2)),
            ("push approval", |_, random| random.random_range(2.0..20.0)),
            ("long tail", |_, random| 1.0 + exponential(4.0, random)),
            ("some at once", |_, random| {
                if random.random_bool(0.02) { 0.002 } else { 6.0 }
            }),
            ("suddenly slow", |now, _| if now < 5.0 { 0.01 } else { 2.5 }),
            ("with a dead realm", |_, random| {
                if random.random_bool(0.5) { 0.05 } else { 100.0 }
            }),
        ];
        for (name, delay) in delays {
            for (per_second, seed) in [3.0, 20.0, 100.0, 1000.0]
                .into_iter()
                .flat_map(|rate| SEEDS.map(move |seed| (rate, seed)))
            {
                let load = Load {
                    response_window: 25.0,
                    ..Load::of(per_second)
                };
                let server = |now: f64, random: &mut StdRng| Some(now + delay(now, random));
                assert_eq!(load.on(server, seed).refused, 0, "{name}, {per_second}/s");
            }
        }
    }

    #[test]
    fn a_limit_that_does_not_help_is_lifted() {
        let slower_and_slower = |now: f64, _: &mut StdRng| Some(now + (now / 2.0).min(3.0));
        let tally = Load::of(200.0).on(slower_and_slower, 0);
        assert!((1..tally.offered / 3).contains(&tally.refused), "{tally:?}");
    }

    #[test]
    fn conversations_go_before_new_logins() {
        let load = Load {
            conversations_per_second: 400.0,
            ..Load::of(5000.0)
        };
        let tally = load.on(queueing(500.0, 1, 0.0, f64::INFINITY), 0);
        assert!(tally.refused > 100_000, "{tally:?}");
        // The few that are refused come while the first rush drains.
        assert!(tally.refused_conversations < 500, "{tally:?}");
    }

    #[test]
    fn silence_towards_a_few_requests_or_towards_all_is_not_overload() {
        let dead = Load::of(1000.0).on(|_: f64, _: &mut StdRng| None, 0);
        assert!(dead.rejected > 20_000 && dead.refused == 0, "{dead:?}");
        let one_dead_realm =
            |now: f64, random: &mut StdRng| random.random_bool(0.99).then_some(now + 0.05);
        let tally = Load::of(1000.0).on(one_dead_realm, 0);
        assert!(tally.rejected > 200 && tally.refused == 0, "{tally:?}");
    }
}
