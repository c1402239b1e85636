//! What stands behind the admin listener.

#![expect(
    dead_code,
    unused_imports,
    reason = "the listener does not call these yet"
)]

mod search;
mod sessions;
mod stores;

pub(crate) use self::sessions::SessionTable;
