//! End-to-end tests: each starts the built `radgate` and its peers on loopback. One file a topic.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod support;

mod coa;
mod freeradius;
mod linelog;
mod listeners;
mod spool;
