use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use radgate_pipeline::Request;
use radgate_radius::{known, md5};
use smallvec::SmallVec;

/// One `[pools.NAME]` table.
pub(crate) struct Pool {
    pub(super) name: Arc<str>,
    balancing: Balancing,
    /// Positions among the home servers.
    pub(super) members: Vec<usize>,
    /// Their names, which stay the same when another member is added or removed.
    member_names: Vec<String>,
    turn: AtomicUsize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Balancing {
    FailOver,
    LeastBusy,
    ByClient,
    ByClientAndPort,
    ByKey,
}

impl Balancing {
    pub(crate) const NAMES: [(&str, Self); 5] = [
        ("fail-over", Self::FailOver),
        ("load-balance", Self::LeastBusy),
        ("client-balance", Self::ByClient),
        ("client-port-balance", Self::ByClientAndPort),
        ("keyed-balance", Self::ByKey),
    ];
}

impl Pool {
    pub(crate) fn new(name: &str, balancing: Balancing, members: Vec<(usize, String)>) -> Self {
        let (members, member_names) = members.into_iter().unzip();
        Self {
            name: name.into(),
            balancing,
            members,
            member_names,
            turn: AtomicUsize::new(0),
        }
    }

    /// The members in the order in which this request prefers them, health aside.
    pub(super) fn order(
        &self,
        request: &Request,
        outstanding: impl Fn(usize) -> usize,
    ) -> SmallVec<[usize; 8]> {
        let mut order = SmallVec::from_slice(&self.members);
        if self.balancing == Balancing::FailOver {
            return order;
        }
        // Sorting by a digest of the key and the member (rendezvous hashing) gives the same choice
        // after a restart, and spreads a dead server's share evenly over the others.
        match self.key(request) {
            Some(key) => {
                let mut ranked: SmallVec<[_; 8]> = order
                    .iter()
                    .zip(&self.member_names)
                    .map(|(&member, name)| (md5(&[&key, name.as_bytes()]), member))
                    .collect();
                ranked.sort_unstable();
                ranked.into_iter().map(|(_, member)| member).collect()
            }
            None => {
                order.rotate_left(self.turn.fetch_add(1, Ordering::Relaxed) % self.members.len());
                order.sort_by_cached_key(|&member| outstanding(member));
                order
            }
        }
    }

    fn key(&self, request: &Request) -> Option<SmallVec<[u8; 32]>> {
        let mut key = match request.source.ip() {
            IpAddr::V4(address) => SmallVec::from_slice(&address.octets()),
            IpAddr::V6(address) => SmallVec::from_slice(&address.octets()),
        };
        match self.balancing {
            Balancing::FailOver | Balancing::LeastBusy => return None,
            Balancing::ByKey => {
                return request
                    .lists
                    .control
                    .value(known::LOAD_BALANCE_KEY)
                    .map(SmallVec::from_slice);
            }
            Balancing::ByClientAndPort => key.extend(request.source.port().to_be_bytes()),
            Balancing::ByClient => {}
        }
        Some(key)
    }
}
