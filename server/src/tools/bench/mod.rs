//! The load generator behind `radgate bench`: one thread that plays several NASes.

mod nas;
mod pattern;
mod progress;
mod readiness;
mod report;
mod schedule;
mod traffic;

use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;

pub(crate) use self::nas::IDENTIFIERS;
use self::nas::{Nas, Workspace};
pub(crate) use self::pattern::{Pattern, Template};
use self::progress::Progress;
use self::readiness::Readiness;
use self::report::Report;
use self::schedule::Schedule;
pub(crate) use self::schedule::{Extent, Pace};
pub(crate) use self::traffic::{MAX_USERS, Method, Traffic};

/// How often lost requests are looked for and the progress bar is moved.
const TICK: Duration = Duration::from_millis(50);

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

/// Sends the load, then waits until each request is answered or lost. SIGINT ends the sending.
pub(crate) fn run(plan: &Plan) -> Result<Report> {
    let mut workspace = Workspace::new(plan)?;
    let sockets = (0..plan.sockets).map(|index| nas::connect(plan, index));
    let sockets = sockets.collect::<Result<Vec<_>>>()?;
    let mut nases: Vec<_> = sockets
        .iter()
        .enumerate()
        .map(|(index, socket)| Nas::new(plan, socket, plan.pace.room(index, plan.sockets)))
        .collect();

    let interrupt = SigSet::from(Signal::SIGINT);
    interrupt.thread_block()?;
    let interruptions = SignalFd::new(&interrupt).context("cannot catch SIGINT")?;
    let descriptors = sockets.iter().map(AsFd::as_fd);
    let mut readiness = Readiness::of(descriptors.chain([interruptions.as_fd()]))
        .context("cannot wait for replies")?;
    // By default the kernel may wake us 50 µs late, which would count as the server's latency.
    nix::sys::prctl::set_timerslack(1).ok();

    let mut report = Report::new()?;
    let progress = Progress::new(plan.extent)?;
    let start = Instant::now();
    let mut schedule = Schedule::new(plan, start);
    let mut next_tick = start + TICK;
    let mut first = 0;
    loop {
        // Taking turns to go first spreads a low rate over all the sockets.
        let (earlier, later) = nases.split_at_mut(first);
        let sent_before = report.sent;
        let began = Instant::now();
        for nas in later.iter_mut().chain(earlier) {
            if schedule.next_due(began).is_none_or(|due| due > began) {
                break;
            }
            nas.send(&mut schedule, &mut workspace, &mut report)?;
        }
        if report.sent > sent_before {
            first = (first + 1) % nases.len();
        }

        let now = Instant::now();
        let next_due = schedule.next_due(now);
        if next_due.is_none() && nases.iter().all(Nas::is_idle) {
            break;
        }
        let wake = match next_due {
            Some(due) if nases.iter().any(Nas::has_room) => due.min(next_tick),
            _ => next_tick,
        };
        let patience = wake.saturating_duration_since(now);
        let ready = readiness.wait(patience);
        for index in ready.context("cannot wait for replies")? {
            if let Some(nas) = nases.get_mut(index) {
                nas.receive(&mut workspace, &mut report)?;
                nas.send(&mut schedule, &mut workspace, &mut report)?;
            } else {
                interruptions.read_signal()?;
                // A second one ends the process as usual.
                interrupt.thread_unblock()?;
                schedule.stop();
            }
        }
        if now >= next_tick {
            for nas in &mut nases {
                nas.expire(now, &mut report);
            }
            progress.show(now - start, &report);
            next_tick = now + TICK;
        }
    }
    report.elapsed = start.elapsed();
    report.unsent = schedule.unsent();
    Ok(report)
}
