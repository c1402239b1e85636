//! What it means to do without each setting of FreeRADIUS that is not converted.

mod entry;
mod modules;
mod server;

pub(super) use self::entry::Entry;
use super::tree::Item;

/// `path` is the types of the blocks around the item, as in `modules.eap.peap`.
pub(super) fn find(path: &str, item: &Item) -> Option<&'static Entry> {
    let mut entries = server::ENTRIES.iter().chain(modules::ENTRIES);
    entries.find(|entry| entry.covers(path, item))
}

/// Whether the keys inside a block at `path` are listed one by one.
pub(super) fn has_keys_in(path: &str) -> bool {
    let mut entries = server::ENTRIES.iter().chain(modules::ENTRIES);
    entries.any(|entry| entry.is_for(path))
}
