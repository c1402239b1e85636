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
            let case =
                format!("{times} x {capacity}/s {workers} {distance} {longest_wait}: {tally:?}");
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
