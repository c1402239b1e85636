//! The load generator behind `radgate bench`: one thread that acts as several NASes.

mod nas;
mod plan;
mod report;
mod traffic;

use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;

use self::nas::{Buffers, Nas};
use self::plan::Schedule;
pub(crate) use self::plan::{Extent, IDENTIFIERS, Pace, Plan};
use self::report::Report;
pub(crate) use self::traffic::{MAX_USERS, Method, Pattern, Template, Traffic};

/// How often lost requests are looked for and the progress bar is moved.
const TICK: Duration = Duration::from_millis(50);

/// Sends the load, then waits until each request is answered or lost. SIGINT ends the sending.
pub(crate) fn run(plan: &Plan) -> Result<Report> {
    let mut buffers = Buffers::new(plan)?;
    let sockets = (0..plan.sockets).map(|index| nas::connect(plan, index));
    let sockets = sockets.collect::<Result<Vec<_>>>()?;
    let mut nases: Vec<_> = sockets
        .iter()
        .enumerate()
        .map(|(index, socket)| Nas::new(plan, socket, plan.pace.max_open(index, plan.sockets)))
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
            nas.send(&mut schedule, &mut buffers, &mut report)?;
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
            Some(due) if nases.iter().any(Nas::can_send) => due.min(next_tick),
            _ => next_tick,
        };
        let timeout = wake.saturating_duration_since(now);
        let ready = readiness.wait(timeout);
        for index in ready.context("cannot wait for replies")? {
            if let Some(nas) = nases.get_mut(index) {
                nas.receive(&mut buffers, &mut report)?;
                nas.send(&mut schedule, &mut buffers, &mut report)?;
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

/// Waits for the first of many sockets, at a cost that does not grow with their number.
struct Readiness {
    epoll: Epoll,
    events: Vec<EpollEvent>,
}

impl Readiness {
    fn of<'a>(descriptors: impl Iterator<Item = BorrowedFd<'a>>) -> nix::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let mut events = Vec::new();
        for (descriptor, index) in descriptors.zip(0..) {
            epoll.add(descriptor, EpollEvent::new(EpollFlags::EPOLLIN, index))?;
            events.push(EpollEvent::empty());
        }
        Ok(Self { epoll, events })
    }

    /// The positions of the descriptors that can be read, which are none if the time is up.
    fn wait(&mut self, timeout: Duration) -> nix::Result<impl Iterator<Item = usize>> {
        // epoll's own timeout is in whole milliseconds.
        let mut all = [PollFd::new(self.epoll.0.as_fd(), PollFlags::POLLIN)];
        let count = match ppoll(&mut all, Some(timeout.into()), None) {
            Ok(0) | Err(Errno::EINTR) => 0,
            Ok(_) => self.epoll.wait(&mut self.events, EpollTimeout::ZERO)?,
            Err(error) => return Err(error),
        };
        Ok(self.events[..count]
            .iter()
            .map(|event| event.data() as usize))
    }
}

/// A bar on standard error, if that is a terminal. Dropping it clears it.
struct Progress {
    bar: ProgressBar,
    extent: Extent,
}

impl Progress {
    fn new(extent: Extent) -> Result<Self> {
        let length = match extent {
            Extent::Duration(duration) => duration.as_millis() as u64,
            Extent::Count(count) => count,
        };
        let style = ProgressStyle::with_template("{bar:24} {percent:>3}% {wide_msg}")?;
        let bar = ProgressBar::new(length)
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        Ok(Self { bar, extent })
    }

    fn show(&self, elapsed: Duration, report: &Report) {
        let (good, bad, lost) = (report.good, report.bad(), report.lost);
        self.bar.set_position(match self.extent {
            Extent::Duration(_) => elapsed.as_millis() as u64,
            Extent::Count(_) => good + bad + lost,
        });
        let rate = good as f64 / elapsed.as_secs_f64();
        let counts = format!("{good} good ({rate:.0}/s), {bad} bad, {lost} lost");
        self.bar.set_message(counts);
    }
}
