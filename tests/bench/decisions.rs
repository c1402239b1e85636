//! The time for one decision by access rules, when only the last rule to be tried matches.

use std::fs::{self, File};
use std::process::Stdio;
use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::Bench;
use crate::rounds::median;
use crate::server::pinned;
use crate::table;

const SIZES: [usize; 3] = [100, 1000, 10_000];
/// Rules times queries, so that each run takes about as long.
const WORK: usize = 2_000_000;

type Write = fn(usize) -> String;

pub(crate) fn run(bench: &Bench) -> Result<()> {
    let columns = [
        "Dialect",
        "100 rules (µs)",
        "1,000 rules (µs)",
        "10,000 rules (µs)",
    ];
    table::heading("One decision", 1, &columns);
    let dialects: [(&str, Write); 4] = [
        ("commands", commands),
        ("abac", abac),
        ("scoped", scoped),
        ("aclpolicy", aclpolicy),
    ];
    for (dialect, write) in dialects {
        let mut cells = vec![format!("`{dialect}`")];
        for size in SIZES {
            let queries = (bench.size(WORK) / size).min(20_000);
            cells.push(format!(
                "{:.0}",
                microseconds_each(bench, dialect, &write(size), queries)?
            ));
        }
        table::row(&cells);
    }
    Ok(())
}

fn microseconds_each(bench: &Bench, dialect: &str, rules: &str, count: usize) -> Result<f64> {
    let query = json!({
        "user": "user-0", "groups": ["staff"], "roles": ["role-0"], "command": "show item-0 brief",
        "scope": "authorization", "action": "network:access", "resource": {"job": "item-0 brief"},
    });
    let directory = TempDir::new()?;
    let [rules_path, queries_path, answers_path] =
        ["rules", "in", "out"].map(|name| directory.path().join(name));
    fs::write(&rules_path, rules)?;
    let seconds_for = |count: usize| {
        fs::write(&queries_path, format!("{query}\n").repeat(count))?;
        let mut command = pinned(&bench.radgate, bench.server_cpu());
        command
            .args(["decide", "--dialect", dialect, "--rules"])
            .arg(&rules_path);
        command
            .stdin(File::open(&queries_path)?)
            .stdout(Stdio::from(File::create(&answers_path)?));
        let began = Instant::now();
        command.status()?;
        let seconds = began.elapsed().as_secs_f64();
        let allowed = fs::read_to_string(&answers_path)?
            .matches("policy-allow")
            .count();
        ensure!(allowed == count, "{dialect} allowed {allowed} of {count}");
        Ok(seconds)
    };
    let mut samples = Vec::new();
    for _ in 0..bench.rounds.min(3) {
        // The run with one query stands for the loading.
        samples.push((seconds_for(count + 1)? - seconds_for(1)?) / count as f64 * 1e6);
    }
    Ok(median(samples.into_iter()))
}

fn commands(size: usize) -> String {
    let rule = |n| json!({"id": format!("r{n}"), "priority": n, "effect": "allow", "pattern": format!("show item-{n}( .*)?")});
    json!({"rules": (0..size).map(rule).collect::<Value>()}).to_string()
}

fn abac(size: usize) -> String {
    let rule = |n| json!({"effect": "allow", "roles": [format!("role-{n}")], "actions": ["network:access"]});
    let record = |n| json!({"id": n + 1, "description": "a rule", "rule": rule(n)});
    (0..size).map(record).collect::<Value>().to_string()
}

fn scoped(size: usize) -> String {
    let policy = |n| json!({"name": format!("p{n}"), "scope": "authorization", "action": "network:access", "user": format!("user-{n}")});
    (0..size).map(policy).collect::<Value>().to_string()
}

fn aclpolicy(size: usize) -> String {
    let policy = |n| {
        format!(
            r#"<policy><command job="item-{n}( .*)?" actions="*"/><by><group name="staff"/></by></policy>"#
        )
    };
    format!(
        "<policies>{}</policies>",
        (0..size).rev().map(policy).collect::<String>()
    )
}
