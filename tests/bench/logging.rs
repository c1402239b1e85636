//! What a log line for each login costs.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::time::Duration;

use anyhow::Result;

use crate::Bench;
use crate::load::{Load, Sample};
use crate::rounds::interleave;
use crate::server::Server;
use crate::setup::Setup;
use crate::table::{self, times, whole};
use crate::workloads::USERS;

/// Time for the log's thread to write what is still in its queue.
const SETTLING_TIME: Duration = Duration::from_millis(500);

pub(crate) fn run(bench: &Bench) -> Result<()> {
    let users = bench.size(USERS);
    let start = |log_auth| {
        let setup = Setup {
            log_auth,
            ..Setup::new(users)
        };
        Server::radgate(bench, &setup)
    };
    let (quiet, logging, load) = (start(false)?, start(true)?, Load::logins(users));
    let series = interleave(bench, [(&quiet, &load), (&logging, &load)])?;
    std::thread::sleep(SETTLING_TIME);

    let columns = [
        "`log_auth`",
        "Replies per CPU-second",
        "Ratio",
        "Logins in the log",
    ];
    table::heading("Logging", 1, &columns);
    for (setting, server, own) in [
        ("`false`", &quiet, &series[0]),
        ("`true`", &logging, &series[1]),
    ] {
        // The log drops lines rather than hold up a login, and that would flatter the ratio.
        let share = logged_logins(server)? / own.total(|sample| sample.good);
        table::row(&[
            setting.to_owned(),
            whole(own.median(Sample::per_cpu_second)),
            times(own.ratio_to(&series[0], Sample::per_cpu_second)),
            format!("{:.1}%", share * 100.0),
        ]);
    }
    Ok(())
}

fn logged_logins(server: &Server) -> Result<f64> {
    let mut count = 0_u32;
    for line in BufReader::new(File::open(server.log_path())?).lines() {
        count += u32::from(line?.contains(" user="));
    }
    Ok(count.into())
}
