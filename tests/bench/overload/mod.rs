//! More logins than a backend can serve: how many are still answered within a NAS's three seconds.

mod backends;
mod home;
mod peap;
mod wire;

use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};

use self::backends::Backend;
use crate::Bench;
use crate::server::{Program, Server};
use crate::table::{self, whole};

const MULTIPLES: [u32; 4] = [1, 2, 5, 10];
const LEAST_SHARE_OF_PEAK: f64 = 0.8;

/// How logins are offered.
#[derive(Clone, Copy)]
enum Pace {
    /// This many are open at any time, which finds the capacity.
    Window(usize),
    /// This many begin each second, however the server keeps up.
    Rate(u32),
}

/// What became of the logins of one run, all of which were valid.
#[derive(Clone, Copy, Default)]
struct Tally {
    good: f64,
    rejected: f64,
}

/// One server at one multiple of its capacity.
struct Point {
    good_per_second: f64,
    rejected: f64,
    /// Resident, half way through the run and at its end.
    mebibytes: [f64; 2],
}

pub(crate) fn backend_names() -> [&'static str; 4] {
    backends::ALL.map(|(name, _)| name)
}

pub(crate) fn run(bench: &Bench) -> Result<()> {
    let columns = [
        "Backend",
        "Server",
        "Offered",
        "Good a second",
        "Of its peak",
        "Rejected",
        "Half way (MiB)",
        "At the end (MiB)",
    ];
    table::heading("Overload", 2, &columns);
    let mut misses = Vec::new();
    let is_wanted = |name| bench.backend.as_ref().is_none_or(|wanted| wanted == name);
    for (_, start) in backends::ALL
        .into_iter()
        .filter(|(name, _)| is_wanted(*name))
    {
        let backend = start(bench)?;
        for (program, name) in [
            (Program::Radgate, "radgate"),
            (Program::FreeRadiusThreaded, "FreeRADIUS"),
        ] {
            let (capacity, points) = measure(bench, &*backend, program)?;
            let rates = points.iter().map(|point| point.good_per_second);
            let peak = rates.fold(capacity, f64::max);
            for (multiple, point) in MULTIPLES.iter().zip(points) {
                let share = point.good_per_second / peak;
                table::row(&[
                    backend.name().to_owned(),
                    name.to_owned(),
                    format!("{multiple}×"),
                    whole(point.good_per_second),
                    format!("{:.0}%", 100.0 * share),
                    whole(point.rejected),
                    whole(point.mebibytes[0]),
                    whole(point.mebibytes[1]),
                ]);
                let holds = share >= LEAST_SHARE_OF_PEAK && point.rejected == 0.0;
                if program == Program::Radgate && !holds {
                    misses.push(format!("{} at {multiple}×", backend.name()));
                }
            }
        }
    }
    ensure!(
        misses.is_empty() || bench.is_quick,
        "radgate did not hold: {}",
        misses.join(", ")
    );
    Ok(())
}

/// Each run has a fresh server, so that none works off what an earlier one left behind.
fn measure(bench: &Bench, backend: &dyn Backend, program: Program) -> Result<(f64, Vec<Point>)> {
    let time = bench.round_time * if bench.is_quick { 2 } else { 8 };
    let server = backend.server(bench, program)?;
    let tally = backend.offer(bench, &server, Pace::Window(64), time / 2)?;
    drop(server);
    let capacity = tally.good / (time / 2).as_secs_f64();
    ensure!(capacity > 0.0, "no login succeeds at {}", program.name());
    let point = |multiple: &u32| {
        let is_long = program == Program::Radgate && Some(multiple) == MULTIPLES.last();
        // Half way through, radgate has then begun to forget, so its memory should grow no more.
        let time = if is_long && !bench.is_quick {
            backend.retention() + time
        } else {
            time
        };
        let server = backend.server(bench, program)?;
        let pace = Pace::Rate(capacity.round() as u32 * multiple);
        // The logins that count have others before and after them, so that the queues are as full
        // at the end as at the start, and working them off adds nothing.
        let offer_after = |delay, time| {
            thread::sleep(delay);
            backend.offer(bench, &server, pace, time)
        };
        let margin = time / 2;
        let (runs, mebibytes) = thread::scope(|threads| {
            let runs = [
                (Duration::ZERO, margin),
                (margin, time),
                (margin + time, margin),
            ];
            let runs = runs.map(|(delay, time)| threads.spawn(move || offer_after(delay, time)));
            let mebibytes = [(); 2].map(|()| resident_after(time, &server));
            (
                runs.map(|run| run.join().expect("it has no cause to panic")),
                mebibytes,
            )
        });
        let ([before, counted, after], [half_way, at_the_end]) = (runs, mebibytes);
        let counted = counted?;
        Ok(Point {
            good_per_second: counted.good / time.as_secs_f64(),
            rejected: before?.rejected + counted.rejected + after?.rejected,
            mebibytes: [half_way?, at_the_end?],
        })
    };
    let points = MULTIPLES.iter().map(point).collect::<Result<_>>()?;
    Ok((capacity, points))
}

fn resident_after(time: Duration, server: &Server) -> Result<f64> {
    thread::sleep(time);
    server.resident_mebibytes()
}
