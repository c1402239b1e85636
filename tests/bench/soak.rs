//! Resident memory under a steady mix of every kind of request.

use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow};

use crate::Bench;
use crate::load::Load;
use crate::server::Server;
use crate::setup::{REMOTE_REALM, Setup};
use crate::table::{self, times, whole};
use crate::workloads::{ACCESS_POINTS, USERS, campus_logins, campus_policy};

const READINGS: u32 = 10;

pub(crate) fn run(bench: &Bench) -> Result<()> {
    let users = bench.size(USERS);
    let home = Server::home(bench, users)?;
    let setup = Setup {
        listener: "auth+acct",
        authorize: &["suffix", "files", "policy", "chap", "pap"],
        policy: campus_policy(ACCESS_POINTS),
        home: Some(home.address),
        ..Setup::new(users)
    };
    let server = Server::radgate(bench, &setup)?;
    let rejected = Load::new(users)
        .with("--password=wrong")
        .with("--expect-reject");
    let loads = [
        (10_000, campus_logins(users)),
        (3_000, campus_logins(users).with("--method=chap")),
        (
            5_000,
            Load::logins(users).with(&format!("--realm={REMOTE_REALM}")),
        ),
        (1_000, Load::new(users).with("--method=acct")),
        (1_000, rejected),
    ]
    .map(|(rate, load)| load.with(&format!("--rate={}", bench.size(rate))));

    let columns = [
        "Seconds of load",
        "Replies",
        "Resident (MiB)",
        "Ratio to the first",
    ];
    table::heading("Soak", 0, &columns);
    let interval = bench.soak_time / READINGS;
    let (mut replies, mut first) = (0.0, None);
    for reading in 1..=READINGS {
        replies += run_together(bench, &server, &loads, interval)?;
        let resident = server.resident_mebibytes()?;
        table::row(&[
            format!("{}", (interval * reading).as_secs_f64()),
            whole(replies),
            format!("{resident:.1}"),
            times(resident / *first.get_or_insert(resident)),
        ]);
    }
    Ok(())
}

/// Gives the number of replies. Each call sends from new ports, as NASes that restart would.
fn run_together(bench: &Bench, server: &Server, loads: &[Load], time: Duration) -> Result<f64> {
    thread::scope(|scope| {
        let runs: Vec<_> = loads
            .iter()
            .map(|load| scope.spawn(move || load.run(bench, server, time)))
            .collect();
        let mut replies = 0.0;
        for run in runs {
            let sample = run
                .join()
                .map_err(|_| anyhow!("a load's thread panicked"))??;
            replies += sample.good;
        }
        Ok(replies)
    })
}
