//! All that an engine has to do. Each call is safe to repeat, and the engine makes it atomic.

use radgate_pipeline::BoxFuture;

use super::Result;
use crate::digest::Digest;

/// The version of the tables and keys, and of the values in them.
pub(super) const VERSION: i64 = 1;

/// How many entries one call may clear away, so that it holds up no other for long.
pub(crate) const BATCH: u64 = 1000;

/// A time since 1970, or a span of time.
pub(crate) type Millis = i64;

pub(crate) type Answer<'a, T> = BoxFuture<'a, Result<T>>;

pub(crate) trait Engine: Send + Sync {
    fn version(&self) -> Answer<'_, i64>;

    /// A record's value. One that is past its time may still be there.
    fn read<'a>(&'a self, key: &'a str) -> Answer<'a, Option<Vec<u8>>>;

    /// Writes a record if it still has the value that was read, and tells whether it did.
    fn swap<'a>(&'a self, swap: &'a Swap) -> Answer<'a, bool>;

    /// Removes up to a [`BATCH`] of records that are past their time, and counts them. It fails if the
    /// engine is read-only.
    fn sweep(&self, now: Millis) -> Answer<'_, u64>;

    /// Leases the holder its own address, or else the one that has been free the longest, if that
    /// is since `free_since` or earlier. An address that was never leased is free since 0.
    fn lease<'a>(&'a self, holder: &'a Holder, free_since: Millis) -> Answer<'a, Option<String>>;

    /// Extends the holder's lease, unless the report is older than the last or its session has
    /// stopped. An address in use must not be handed out, so a lease of someone else's on it is
    /// extended as well, and if it is free it becomes the holder's.
    fn renew<'a>(&'a self, report: &'a Report) -> Answer<'a, ()>;

    /// Frees the holder's lease, unless a later login or another session has taken it over.
    fn release<'a>(&'a self, report: &'a Report) -> Answer<'a, ()>;

    /// Frees up to a [`BATCH`] of the leases last heard of from `nas` by `time`, and counts them.
    fn release_nas<'a>(&'a self, pool: &'a str, nas: i64, time: Millis) -> Answer<'a, u64>;

    /// The pool's note of which addresses it has been given. It starts empty.
    fn progress<'a>(&'a self, pool: &'a str) -> Answer<'a, String>;

    /// Adds those of the addresses that the pool lacks, if its note is still the one that was read.
    fn stock<'a>(&'a self, stock: &'a Stock) -> Answer<'a, ()>;

    /// Removes an address that is no longer configured, and up to a [`BATCH`] of free ones like it.
    fn retire<'a>(&'a self, retirement: &'a Retirement) -> Answer<'a, ()>;

    /// The values of one or more records, in the order of their keys.
    fn read_all<'a>(&'a self, keys: &'a [String]) -> Answer<'a, Vec<Option<Vec<u8>>>>;

    /// Writes records whatever they held. It need not be atomic.
    fn write_all<'a>(&'a self, records: &'a [Record], now: Millis) -> Answer<'a, ()>;

    /// About a [`BATCH`] of the records of one kind. Some may come twice, or be past their time.
    fn scan<'a>(&'a self, scan: &'a Scan) -> Answer<'a, Scanned>;

    /// Up to a [`BATCH`] of a pool's addresses, ordered by when they are free and then by address.
    fn leases_after<'a>(&'a self, bookmark: &'a Bookmark) -> Answer<'a, Vec<Leased>>;

    /// Frees an address whoever holds it, and tells whether anybody did.
    fn revoke<'a>(&'a self, pool: &'a str, address: &'a str, now: Millis) -> Answer<'a, bool>;
}

pub(crate) struct Swap {
    pub(crate) key: String,
    pub(crate) old: Option<Vec<u8>>,
    /// Never empty.
    pub(crate) new: Vec<u8>,
    pub(crate) now: Millis,
    pub(crate) keep_until: Millis,
}

/// Someone who has, or asks for, an address. An address is hex digits, of one width in each pool.
pub(crate) struct Holder {
    pub(crate) pool: String,
    /// Different in each pool.
    pub(crate) owner: Digest,
    pub(crate) nas: i64,
    pub(crate) time: Millis,
    pub(crate) expires: Millis,
}

/// What accounting says of a lease.
pub(crate) struct Report {
    pub(crate) holder: Holder,
    pub(crate) session: i64,
    /// Absent if the record names none.
    pub(crate) address: Option<String>,
}

pub(crate) struct Stock {
    pub(crate) pool: String,
    pub(crate) addresses: Vec<String>,
    pub(crate) old_progress: String,
    pub(crate) progress: String,
}

pub(crate) struct Retirement {
    pub(crate) pool: String,
    pub(crate) address: String,
    /// The ends of the gap between the configured ranges in which the address lies.
    pub(crate) gap: (String, String),
    pub(crate) now: Millis,
    pub(crate) progress: String,
}

pub(crate) struct Record {
    pub(crate) key: String,
    pub(crate) value: Vec<u8>,
    pub(crate) keep_until: Millis,
}

pub(crate) struct Scan {
    /// The word that the keys start with: small letters, of which the last is not `z`.
    pub(crate) kind: &'static str,
    /// Empty, or the `next` of the batch before.
    pub(crate) from: String,
}

pub(crate) struct Scanned {
    pub(crate) records: Vec<(String, Vec<u8>)>,
    pub(crate) next: Option<String>,
}

/// The last lease that has been listed.
#[derive(Clone)]
pub(crate) struct Bookmark {
    pub(crate) pool: String,
    pub(crate) expires: Millis,
    pub(crate) address: String,
}

pub(crate) struct Leased {
    pub(crate) address: String,
    /// Empty if it is held for nobody.
    pub(crate) owner: Vec<u8>,
    pub(crate) expires: Millis,
}
