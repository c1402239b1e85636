use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::quality::RandomState;
use parking_lot::Mutex;
use radgate_pipeline::Request;
use radgate_pipeline::flow::HomeReply;
use radgate_radius::{PacketCode, known};

use radgate_pipeline::RecentMap;

/// Long enough for someone to type a one-time code.
const PERIOD: Duration = Duration::from_secs(120);
/// Twice this many entries at most, some 25 MB.
const CAPACITY: usize = 400_000;

/// Which home server issued each recent Access-Challenge. Only that one can go on with the
/// conversation, so the next round must reach it whatever the pool would choose.
pub(super) struct Affinity {
    homes: Mutex<RecentMap<u64, Arc<str>>>,
    hasher: RandomState,
}

impl Default for Affinity {
    fn default() -> Self {
        Self {
            homes: Mutex::new(RecentMap::new(PERIOD, CAPACITY, |_| false)),
            hasher: RandomState::default(),
        }
    }
}

impl Affinity {
    pub(super) fn note(&self, request: &Request, reply: &HomeReply) {
        if reply.code == PacketCode::ACCESS_CHALLENGE
            && let Some(state) = reply.attributes.value(known::STATE)
        {
            let (key, name) = (self.key(request, state), || reply.home.clone());
            *self
                .homes
                .lock()
                .get_or_insert_with(key, Instant::now(), name) = name();
        }
    }

    pub(super) fn home_of(&self, request: &Request) -> Option<Arc<str>> {
        let key = self.key(request, request.lists.request.value(known::STATE)?);
        let mut homes = self.homes.lock();
        homes.expire(Instant::now());
        homes.get_mut(&key).cloned()
    }

    /// Some servers count their States up from zero, so State alone does not tell them apart.
    fn key(&self, request: &Request, state: &[u8]) -> u64 {
        let station = request.lists.request.value(known::CALLING_STATION_ID);
        self.hasher.hash_one((state, station))
    }
}
