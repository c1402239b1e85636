//! radgate beside the better of FreeRADIUS's two modes.

use std::path::Path;

use anyhow::{Context, Result};

use crate::chart::{self, Group};
use crate::load::Sample;
use crate::rounds::{Series, interleave};
use crate::server::{FREERADIUS, Server};
use crate::table::{self, times, whole};
use crate::workloads::Workload;
use crate::{Bench, version_of};

pub(crate) fn run(bench: &Bench, workloads: &[Workload], chart_path: &Path) -> Result<()> {
    println!("{}", version_of(Path::new(FREERADIUS), "-v")?);
    let columns = [
        "Workload",
        "Server",
        "Replies per CPU-second",
        "Ratio",
        "Replies a second",
        "p50 (µs)",
        "p99 (µs)",
        "Bad or lost",
        "Start (s)",
        "Peak (MiB)",
    ];
    table::heading("Against FreeRADIUS", 2, &columns);
    let mut groups = Vec::new();
    for workload in workloads {
        groups.push(compare(bench, workload).with_context(|| format!("in `{}`", workload.name))?);
    }
    std::fs::write(chart_path, chart::draw(&groups))
        .with_context(|| format!("cannot write {}", chart_path.display()))?;
    eprintln!("\nThe chart is in {}", chart_path.display());
    Ok(())
}

fn compare(bench: &Bench, workload: &Workload) -> Result<Group> {
    let mut setup = workload.setup.clone();
    let home = if workload.needs_home_server {
        Some(Server::home(bench, setup.users)?)
    } else {
        None
    };
    setup.home = home.as_ref().map(|home| home.address);

    let servers = Server::rivals(bench, &setup)?;
    let series = interleave(
        bench,
        servers.each_ref().map(|server| (server, &workload.load)),
    )?;
    let rates = series
        .each_ref()
        .map(|series| series.median(Sample::per_cpu_second));
    let (ours, peer) = (0, if rates[1] > rates[2] { 1 } else { 2 });
    for index in [ours, peer] {
        print_row(workload, &servers[index], &series[index], &series[peer])?;
    }
    Ok(Group {
        name: workload.name,
        radgate: rates[ours],
        freeradius: rates[peer],
        ratio: series[ours].ratio_to(&series[peer], Sample::per_cpu_second),
    })
}

fn print_row(workload: &Workload, server: &Server, series: &Series, peer: &Series) -> Result<()> {
    table::row(&[
        format!("`{}`", workload.name),
        server.program.name().to_owned(),
        whole(series.median(Sample::per_cpu_second)),
        times(series.ratio_to(peer, Sample::per_cpu_second)),
        whole(series.median(Sample::per_second)),
        whole(series.median(|sample| sample.p50_microseconds)),
        whole(series.median(|sample| sample.p99_microseconds)),
        whole(series.total(|sample| sample.faults)),
        format!("{:.2}", server.start_time.as_secs_f64()),
        whole(server.peak_mebibytes()?),
    ]);
    Ok(())
}
