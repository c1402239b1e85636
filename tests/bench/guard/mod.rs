//! Counts the instructions and allocations of each request, and fails if they have risen.
//! Unlike times, these counts do not depend on what else the machine is doing.

mod baseline;
mod lockstep;

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::Path;

use anyhow::{Context, Result};
use tempfile::TempDir;

use self::baseline::Cost;
use self::lockstep::{Lockstep, Process};
use crate::callgrind::Callgrind;
use crate::server::{Server, pinned};
use crate::setup::Setup;
use crate::workloads::{self, USERS, Workload};
use crate::{Bench, SCRATCH};

/// As many datagrams as a listener takes with one system call.
const FULL_BATCH: usize = 64;
/// Enough to use each identifier, so that the duplicate cache has reached its size.
const WARM_UP_REQUESTS: usize = 512;
/// A server with nothing to do wakes up ten times a second. That happens while callgrind writes
/// its file, and so many requests make it a negligible part of the count.
const SINGLE_REQUESTS: usize = 2048;
const BATCHED_REQUESTS: usize = 4096;

const C_ALLOCATION_FUNCTIONS: [&str; 6] = [
    "malloc",
    "calloc",
    "realloc",
    "memalign",
    "posix_memalign",
    "aligned_alloc",
];

pub(crate) fn run(bench: &Bench) -> Result<()> {
    let requests = |full| if bench.is_quick { FULL_BATCH } else { full };
    let mut costs = Vec::new();
    for workload in radius_workloads(bench) {
        let name = workload.name;
        let home = workload
            .needs_home_server
            .then(|| Server::home(bench, bench.size(USERS)))
            .transpose()?;
        let setup = Setup {
            home: home.as_ref().map(|home| home.address),
            ..workload.setup
        };
        let mut server = CountedServer::start(bench, &setup)?;
        let home_process = home.as_ref().map(|home| Process(home.pid()));
        let lockstep = Lockstep::new(server.address, server.process(), home_process)?;
        for (mode, batch_size, count) in [
            ("single", 1, SINGLE_REQUESTS),
            ("batch", FULL_BATCH, BATCHED_REQUESTS),
        ] {
            // Lines that come within a few milliseconds share a write, so the cost of a lone line
            // depends on the clock.
            if setup.log_auth && batch_size == 1 {
                continue;
            }
            let send = |count| {
                let load = workload.load.command(bench);
                lockstep.send_radius(load, batch_size, count)
            };
            let cost = server.count(requests(WARM_UP_REQUESTS), requests(count), send);
            let name = format!("{name}-{mode}");
            costs.push((name.clone(), cost.with_context(|| format!("in `{name}`"))?));
        }
    }

    let users = bench.size(USERS);
    let setup = Setup {
        listener: "tacacs",
        ..Setup::new(users)
    };
    let mut server = CountedServer::start(bench, &setup)?;
    let lockstep = Lockstep::new(server.address, server.process(), None)?;
    let send = |count| lockstep.send_tacacs_logins(users, count);
    let cost = server.count(requests(WARM_UP_REQUESTS), requests(SINGLE_REQUESTS), send);
    costs.push(("tacacs-single".to_owned(), cost.context("in `tacacs`")?));

    if bench.is_quick {
        baseline::print(&costs);
        Ok(())
    } else if bench.writes_baseline {
        baseline::print(&costs);
        baseline::write(&costs)
    } else {
        baseline::compare(&costs)
    }
}

/// Those of the comparison with FreeRADIUS, with a log in place of the million users.
fn radius_workloads(bench: &Bench) -> Vec<Workload> {
    let mut all = workloads::all(bench);
    // A script's process runs at its own pace, so the size of its batches is not steady.
    all.retain(|workload| workload.name != "million" && workload.setup.script.is_none());
    let mut logged = workloads::pap(bench);
    logged.name = "pap-logged";
    logged.setup.log_auth = true;
    all.push(logged);
    all
}

struct CountedServer {
    address: SocketAddr,
    callgrind: Callgrind,
    _directory: TempDir,
}

impl CountedServer {
    fn start(bench: &Bench, setup: &Setup) -> Result<Self> {
        let directory = TempDir::new_in(SCRATCH)?;
        let address = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        setup.write_for_radgate(directory.path(), address)?;
        // The number of threads follows the number of CPUs.
        let mut valgrind = pinned(Path::new("valgrind"), bench.server_cpu());
        valgrind.arg("--compress-strings=no");
        let callgrind = Callgrind::serve(valgrind, &bench.radgate, directory.path())?;
        callgrind.start_recording()?;
        Ok(Self {
            address,
            callgrind,
            _directory: directory,
        })
    }

    fn process(&self) -> Process {
        Process(self.callgrind.process.id())
    }

    /// The cost of each of `requests` requests, after `warm_up` others.
    fn count(
        &mut self,
        warm_up: usize,
        requests: usize,
        send: impl Fn(usize) -> Result<()>,
    ) -> Result<Cost> {
        send(warm_up)?;
        self.callgrind.dump()?;
        send(requests)?;
        let profile = self.callgrind.dump()?;
        Ok(Cost {
            instructions: instructions(&profile)? as f64 / requests as f64,
            allocations: allocations(&profile)? as f64 / requests as f64,
        })
    }
}

fn instructions(profile: &str) -> Result<u64> {
    let total = profile
        .lines()
        .find_map(|line| line.strip_prefix("totals:"));
    Ok(total.context("the profile has no total")?.trim().parse()?)
}

/// The calls that enter an allocator from outside. A profile names the caller with `fn=`, and then
/// gives each function that it called with `cfn=`, and how often with `calls=`.
fn allocations(profile: &str) -> Result<u64> {
    let (mut caller, mut callee, mut total) = ("", "", 0);
    for line in profile.lines() {
        match line.split_once('=') {
            Some(("fn", name)) => caller = name,
            Some(("cfn", name)) => callee = name,
            Some(("calls", numbers)) if allocates(callee) && !is_in_allocator(caller) => {
                let (calls, _position) = numbers.split_once(' ').unwrap_or((numbers, ""));
                total += calls.parse::<u64>()?;
            }
            _ => {}
        }
    }
    Ok(total)
}

fn allocates(function: &str) -> bool {
    is_in_allocator(function) && (function.contains("alloc") || function.contains("memalign"))
}

fn is_in_allocator(function: &str) -> bool {
    function.trim_start_matches('_').starts_with("mi_")
        || C_ALLOCATION_FUNCTIONS.contains(&function)
}
