//! A record in place of a user's seats, for a spelling that a store takes for another account's name.
//! The NAS accounts under the name as it was typed, and no store is asked about those records.

use crate::digest::Digest;
use crate::store::{Change, Millis};

/// The first octet. With the account it is shorter than one seat, and so reads as no seats.
const FORMAT: u8 = 1;

pub(super) fn to(account: &Digest, keep_until: Millis) -> Change {
    let value = [&[FORMAT], &account[..]].concat();
    Change::Write { value, keep_until }
}

pub(super) fn read(value: &[u8]) -> Option<Digest> {
    value.strip_prefix(&[FORMAT])?.try_into().ok()
}
