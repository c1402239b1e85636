//! The committed counts, and the comparison with them.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::table::{self, whole};
use crate::version_of;

/// Raise it when the workloads or the way of counting change, since old counts then mean nothing.
const VERSION: u32 = 1;
const TOLERANCE: f64 = 0.05;
/// Some requests allocate nothing, but on a slow run the duplicate cache expires and is filled
/// again. A new allocation in the code adds 1 to a `-single` case, which is far more than this.
const ALLOCATION_MARGIN: f64 = 0.25;
const HOW_TO_REWRITE: &str = "run `cargo bench -p radgate -- guard --write-baseline`";

/// The mean for one request.
#[derive(Clone, Copy, Deserialize)]
pub(super) struct Cost {
    pub(super) instructions: f64,
    pub(super) allocations: f64,
}

#[derive(Deserialize)]
struct Baseline {
    version: u32,
    rustc: String,
    costs: BTreeMap<String, Cost>,
}

impl Cost {
    fn exceeds(self, other: Self) -> bool {
        let margin = ALLOCATION_MARGIN.max(other.allocations * TOLERANCE);
        self.instructions > other.instructions * (1.0 + TOLERANCE)
            || self.allocations > other.allocations + margin
    }
}

pub(super) fn print(costs: &[(String, Cost)]) {
    table::heading("Each request", 1, &["Case", "Instructions", "Allocations"]);
    for (name, cost) in costs {
        let allocations = format!("{:.2}", cost.allocations);
        table::row(&[name.clone(), whole(cost.instructions), allocations]);
    }
}

pub(super) fn write(costs: &[(String, Cost)]) -> Result<()> {
    let mut text = format!(
        "# What each request costs in a release build. To rewrite this file,\n\
         # {HOW_TO_REWRITE}.\n\
         version = {VERSION}\n\
         rustc = {:?}\n\n\
         [costs]\n",
        rustc_version()?
    );
    for (name, cost) in costs {
        text += &format!(
            "{name} = {{ instructions = {:.0}, allocations = {:.2} }}\n",
            cost.instructions, cost.allocations
        );
    }
    fs::write(path(), text)?;
    println!("\nWrote {}.", path());
    Ok(())
}

pub(super) fn compare(costs: &[(String, Cost)]) -> Result<()> {
    let path = path();
    let baseline = read(&path).with_context(|| format!("cannot use {path}; {HOW_TO_REWRITE}"))?;
    let columns = [
        "Case",
        "Instructions",
        "Baseline",
        "Change",
        "Allocations",
        "Baseline",
    ];
    table::heading("Each request", 1, &columns);
    let (mut risen, mut fallen) = (Vec::new(), Vec::new());
    for (name, cost) in costs {
        let before = baseline.costs.get(name);
        let before = *before.with_context(|| format!("{path} lacks {name}; {HOW_TO_REWRITE}"))?;
        let change = cost.instructions / before.instructions - 1.0;
        table::row(&[
            name.clone(),
            whole(cost.instructions),
            whole(before.instructions),
            format!("{:+.2}%", change * 100.0),
            format!("{:.2}", cost.allocations),
            format!("{:.2}", before.allocations),
        ]);
        if cost.exceeds(before) {
            risen.push(name.as_str());
        } else if before.exceeds(*cost) {
            fallen.push(name.as_str());
        }
    }

    let percent = TOLERANCE * 100.0;
    if baseline.rustc != rustc_version()? {
        let theirs = baseline.rustc;
        println!("\nThe baseline is from {theirs}. Another compiler gives other counts.");
    }
    if !fallen.is_empty() {
        let names = fallen.join(", ");
        println!("\nMore than {percent}% cheaper: {names}. To keep that gain, {HOW_TO_REWRITE}.");
    }
    ensure!(
        risen.is_empty(),
        "more than {percent}% above the baseline: {}. If that is meant, {HOW_TO_REWRITE}, \
         and give the reason in the commit",
        risen.join(", ")
    );
    Ok(())
}

fn read(path: &str) -> Result<Baseline> {
    let baseline: Baseline = toml::from_str(&fs::read_to_string(path)?)?;
    let version = baseline.version;
    ensure!(
        version == VERSION,
        "its version is {version}, not {VERSION}"
    );
    Ok(baseline)
}

/// From the root of the repository. Each instruction set has its own counts.
fn path() -> String {
    format!("tests/bench/guard/{}.toml", std::env::consts::ARCH)
}

fn rustc_version() -> Result<String> {
    version_of(Path::new("rustc"), "--version")
}
