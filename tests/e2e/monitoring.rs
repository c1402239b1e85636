//! The admin listener itself, and what it shows of the running server.

mod listener;
mod logins;
mod metrics;

use crate::support::*;

/// The value of a series, written as `/metrics` writes it.
fn metric(server: &Server, series: &str) -> Option<f64> {
    let (_, text) = server.http_get("/metrics");
    let mut samples = text.lines().filter_map(|line| line.rsplit_once(' '));
    let (_, value) = samples.find(|(name, _)| *name == series)?;
    value.parse().ok()
}

#[track_caller]
fn wait_for_metric(server: &Server, series: &str, value: f64) {
    let is_reached = eventually(|| metric(server, series) == Some(value));
    assert!(is_reached, "{series} is {:?}", metric(server, series));
}
