//! End-to-end tests: each starts the built `radgate` and its peers on loopback. One file a topic.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod support;

mod accounting;
mod admin;
mod attribute_filter;
mod bench;
mod cache;
mod certificates;
mod client;
mod coa;
mod commands;
mod console;
mod durability;
mod eap;
mod encodings;
mod exec;
mod explain;
mod files;
mod fmt;
mod freeradius;
mod health;
mod ldap;
mod limits;
mod linelog;
mod lints;
mod listeners;
mod logins;
mod logs;
mod manual;
mod monitoring;
mod overload;
mod packets;
mod passwords;
mod policy_cases;
mod policy_tests;
mod pools;
mod preprocess;
mod proxy;
mod radius_crate;
mod radsec;
mod realms;
mod reload;
mod replay;
mod rest;
mod rule_cases;
mod rules;
mod sections;
mod signatures;
mod spool;
mod sql;
mod state;
mod steering;
mod tacacs;
