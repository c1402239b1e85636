//! What a run sends, and when each of its requests is due.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use super::traffic::Traffic;

pub(crate) const IDENTIFIERS: usize = 256;
const NANOSECONDS: u128 = 1_000_000_000;
/// Waking for each request would take much of a CPU that the server may need. So the requests of one
/// millisecond are due together, up to this many.
const MAX_BURST: u32 = 16;

/// Everything about one run.
pub(crate) struct Plan {
    pub(crate) target: SocketAddr,
    pub(crate) sources: Vec<IpAddr>,
    pub(crate) sockets: usize,
    pub(crate) traffic: Traffic,
    pub(crate) pace: Pace,
    pub(crate) extent: Extent,
    pub(crate) timeout: Duration,
}

#[derive(Clone, Copy)]
pub(crate) enum Pace {
    /// Requests a second.
    Rate(u32),
    /// Requests open at once.
    Window(usize),
}

#[derive(Clone, Copy)]
pub(crate) enum Extent {
    Duration(Duration),
    Count(u64),
}

/// Says when each request is due.
pub(super) struct Schedule {
    pace: Pace,
    start: Instant,
    end: Option<Instant>,
    total: Option<u64>,
    taken: u64,
}

/// A request's place in the schedule.
#[derive(Clone, Copy)]
pub(super) struct Scheduled {
    pub(super) serial: u64,
    /// Latency counts from here, so a server that stalls is charged for the requests it held up.
    pub(super) due: Instant,
}

impl Pace {
    /// How many requests one of the sockets may have open.
    pub(super) fn max_open(self, index: usize, sockets: usize) -> usize {
        match self {
            Self::Rate(_) => IDENTIFIERS,
            Self::Window(window) => window / sockets + usize::from(index < window % sockets),
        }
    }
}

impl Schedule {
    pub(super) fn new(plan: &Plan, start: Instant) -> Self {
        let (end, total) = match (plan.extent, plan.pace) {
            (Extent::Count(count), _) => (None, Some(count)),
            (Extent::Duration(duration), Pace::Window(_)) => (Some(start + duration), None),
            (Extent::Duration(duration), Pace::Rate(rate)) => {
                let total = (duration.as_nanos() * u128::from(rate)).div_ceil(NANOSECONDS);
                // A run that has fallen behind gets one timeout in which to catch up.
                (Some(start + duration + plan.timeout), Some(total as u64))
            }
        };
        Self {
            pace: plan.pace,
            start,
            end,
            total,
            taken: 0,
        }
    }

    /// `None` once there is nothing more to send.
    pub(super) fn next_due(&self, now: Instant) -> Option<Instant> {
        if self.total == Some(self.taken) || self.end.is_some_and(|end| now >= end) {
            return None;
        }
        Some(match self.pace {
            Pace::Rate(rate) => {
                let burst = u64::from((rate / 1000).clamp(1, MAX_BURST));
                self.start + Duration::from_secs(self.taken - self.taken % burst) / rate
            }
            Pace::Window(_) => now,
        })
    }

    /// The next request, if it is due.
    pub(super) fn take(&mut self, now: Instant) -> Option<Scheduled> {
        let due = self.next_due(now).filter(|due| *due <= now)?;
        let serial = self.taken;
        self.taken += 1;
        Some(Scheduled { serial, due })
    }

    pub(super) fn stop(&mut self) {
        self.total = Some(self.taken);
    }

    pub(super) fn unsent(&self) -> u64 {
        self.total.map_or(0, |total| total - self.taken)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_that_are_held_up_keep_their_due_times() {
        let start = Instant::now();
        let after = |milliseconds| start + Duration::from_millis(milliseconds);
        let mut schedule = Schedule {
            pace: Pace::Rate(10),
            start,
            end: Some(after(1000)),
            total: Some(10),
            taken: 0,
        };
        let requests = std::iter::from_fn(|| schedule.take(after(250)));
        let due: Vec<_> = requests.map(|request| request.due).collect();
        assert_eq!(due, [after(0), after(100), after(200)]);
        assert!(schedule.take(after(1000)).is_none());
        assert_eq!(schedule.unsent(), 7);
    }

    #[test]
    fn at_a_high_rate_the_requests_of_a_millisecond_are_due_together() {
        let start = Instant::now();
        let mut schedule = Schedule {
            pace: Pace::Rate(3000),
            start,
            end: None,
            total: Some(6),
            taken: 0,
        };
        let requests = std::iter::from_fn(|| schedule.take(start + Duration::from_secs(1)));
        let due: Vec<_> = requests
            .map(|request| (request.due - start).as_micros())
            .collect();
        assert_eq!(due, [0, 0, 0, 1000, 1000, 1000]);
    }

    #[test]
    fn the_sockets_share_the_whole_window() {
        let limits = [0, 1, 2, 3].map(|index| Pace::Window(6).max_open(index, 4));
        assert_eq!(limits, [2, 2, 1, 1]);
    }
}
