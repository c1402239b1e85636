//! Which clients have counters of their own.

use std::sync::Arc;

use foldhash::HashMap;
use ipnet::IpNet;

use crate::config::{Client, ClientId, Clients};
use crate::telemetry::counters::ClientCounts;

pub(crate) struct ClientCounters {
    by_id: Vec<Option<Arc<ClientCounts>>>,
    by_key: HashMap<Key, Arc<ClientCounts>>,
}

/// Ids change whenever a client comes or goes, and stored clients may share a name.
type Key = (Box<str>, Option<IpNet>);

impl ClientCounters {
    /// The clients that are counted in `previous` keep their places and their counts.
    pub(super) fn new(clients: &Clients, limit: usize, previous: Option<&Self>) -> Self {
        let key_of = |client: &Client| (client.name.clone(), client.network);
        let keys = || clients.iter().filter(|it| it.is_device()).map(key_of);
        let kept = keys().filter_map(|key| {
            let counts = previous?.by_key.get(&key)?.clone();
            Some((key, counts))
        });
        let mut by_key: HashMap<_, _> = kept.take(limit).collect();
        for key in keys() {
            if by_key.len() >= limit {
                break;
            }
            by_key.entry(key).or_default();
        }
        let by_id = clients.iter().map(|it| by_key.get(&key_of(it)).cloned());
        Self {
            by_id: by_id.collect(),
            by_key,
        }
    }

    pub(super) fn of(&self, client: ClientId) -> Option<&ClientCounts> {
        self.by_id.get(client.0)?.as_deref()
    }

    /// Each with its client's name and network, in the order of those.
    pub(crate) fn all(&self) -> Vec<(&str, Option<IpNet>, &ClientCounts)> {
        let each = self.by_key.iter();
        let each = each.map(|((name, network), counts)| (&**name, *network, &**counts));
        let mut all: Vec<_> = each.collect();
        all.sort_unstable_by_key(|&(name, network, _)| (name, network));
        all
    }
}
