use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::net::stream::Questions;

/// The open connections of the clients that take CoA and Disconnect requests down them. It
/// outlives reloads.
#[derive(Default)]
pub(crate) struct Connected {
    /// Oldest first.
    entries: Mutex<BTreeMap<u64, Entry>>,
}

#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) client: Box<str>,
    pub(crate) peer: SocketAddr,
    pub(crate) questions: Arc<Questions>,
}

/// Keeps a connection listed until it is dropped.
pub(crate) struct Presence {
    connected: Arc<Connected>,
    number: u64,
    entry: Entry,
}

impl Connected {
    pub(crate) fn enter(
        self: &Arc<Self>,
        client: &str,
        peer: SocketAddr,
        questions: Arc<Questions>,
    ) -> Presence {
        let entry = Entry {
            client: client.into(),
            peer,
            questions,
        };
        let mut entries = self.entries.lock();
        let number = entries.last_key_value().map_or(0, |(last, _)| last + 1);
        entries.insert(number, entry.clone());
        Presence {
            connected: self.clone(),
            number,
            entry,
        }
    }

    /// The newest, since a NAS that has connected again may have lost the older ones.
    pub(super) fn find(&self, wanted: impl Fn(&Entry) -> bool) -> Option<Entry> {
        let entries = self.entries.lock();
        entries.values().rfind(|entry| wanted(entry)).cloned()
    }
}

impl std::ops::Deref for Presence {
    type Target = Entry;

    fn deref(&self) -> &Entry {
        &self.entry
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.connected.entries.lock().remove(&self.number);
        self.entry.questions.close();
    }
}
