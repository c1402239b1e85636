//! Accounts, tokens, rules and the audit log, in SQLite or PostgreSQL. A change and its audit event
//! are written in one transaction.

mod accounts;
mod audit;
mod database;
mod rules;
mod secrets;
mod tokens;
mod totp;
mod transaction;

use jiff::Timestamp;

pub(crate) use self::accounts::SYSTEM;
pub(crate) use self::database::{Database, TIMEOUT};
pub(crate) use self::tokens::TokenHash;
pub(crate) use self::transaction::Transaction;

fn now() -> i64 {
    Timestamp::now().as_millisecond()
}

fn rfc3339(milliseconds: i64) -> String {
    let time = Timestamp::from_millisecond(milliseconds).unwrap_or_default();
    format!("{time:.0}")
}

/// RFC 9562 section 5.4.
fn new_uuid() -> String {
    let mut octets: [u8; 16] = rand::random();
    octets[6] = octets[6] & 0x0f | 0x40;
    octets[8] = octets[8] & 0x3f | 0x80;
    let groups = [0..4, 4..6, 6..8, 8..10, 10..16];
    let groups = groups.map(|group| data_encoding::HEXLOWER.encode(&octets[group]));
    groups.join("-")
}
