//! The session-state list, which an Access-Challenge hands on to the request that answers it.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use radgate_radius::{Octets, PacketCode, Pair, PairList, known};

use crate::request::starts_eap;
use crate::{RecentMap, Request};

/// A list lasts for one to two of these: long enough for someone to type a one-time code.
const PERIOD: Duration = Duration::from_secs(120);
const CAPACITY: usize = 65_536;

/// By owner and State, so that one NAS cannot pick up another's.
pub(crate) struct SessionStates(Mutex<RecentMap<(Owner, Octets), PairList>>);

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Owner {
    Client(String),
    /// The rounds of EAP may come through different proxies, and so through different clients.
    Station(Octets),
}

impl Default for SessionStates {
    fn default() -> Self {
        Self(Mutex::new(RecentMap::new(PERIOD, CAPACITY, |_| false)))
    }
}

impl SessionStates {
    /// Each list is handed on once, so that an old State cannot bring one back. For EAP it gives
    /// the owner, which a policy's edits of the request must not change.
    pub(crate) fn restore(&self, request: &mut Request) -> Option<Owner> {
        let attributes = &request.lists.request;
        let of_eap = attributes
            .find(known::EAP_MESSAGE)
            .and_then(|_| attributes.value(known::CALLING_STATION_ID))
            .map(|station| Owner::Station(station.into()));
        if let Some(state) = request.lists.request.value(known::STATE)
            && !starts_eap(request)
        {
            let key = (owner_or_client(of_eap.clone(), request), state.into());
            let mut lists = self.0.lock();
            lists.expire(Instant::now());
            request.lists.session_state =
                lists.get_mut(&key).map(std::mem::take).unwrap_or_default();
        }
        of_eap
    }

    /// Keeps the list for the answer to a challenge, which gets a State if it has none. Without a
    /// reply, the last challenge still stands.
    pub(crate) fn keep(
        &self,
        owner: Option<Owner>,
        reply: Option<PacketCode>,
        request: &mut Request,
    ) {
        let owner = owner_or_client(owner, request);
        let lists = &mut request.lists;
        let is_challenge = reply == Some(PacketCode::ACCESS_CHALLENGE);
        if is_challenge && !lists.reply.has(known::STATE) {
            lists
                .reply
                .push(Pair::new(known::STATE, rand::random::<[u8; 16]>()));
        }
        let state = match reply {
            None => lists.request.value(known::STATE),
            Some(_) => lists.reply.value(known::STATE).filter(|_| is_challenge),
        };
        if let Some(state) = state {
            let key = (owner, state.into());
            let mut saved = self.0.lock();
            *saved.get_or_insert_with(key, Instant::now(), PairList::new) =
                lists.session_state.clone();
            saved.charge(lists.session_state.len() / 8);
        }
    }
}

fn owner_or_client(owner: Option<Owner>, request: &Request) -> Owner {
    owner.unwrap_or_else(|| Owner::Client(request.client_name.clone()))
}
