//! The session-state list, which an Access-Challenge hands on to the request that answers it.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use radgate_radius::{Octets, PacketCode, Pair, PairList, known};

use crate::{RecentMap, Request};

/// A list lasts for one to two of these: long enough for someone to type a one-time code.
const PERIOD: Duration = Duration::from_secs(120);
const CAPACITY: usize = 65_536;

/// By client and State, so that one NAS cannot pick up another's.
pub(crate) struct SessionStates(Mutex<RecentMap<(String, Octets), PairList>>);

impl Default for SessionStates {
    fn default() -> Self {
        Self(Mutex::new(RecentMap::new(PERIOD, CAPACITY, |_| false)))
    }
}

impl SessionStates {
    /// Each list is handed on once, so that an old State cannot bring one back.
    #[inline]
    pub(super) fn restore(&self, request: &mut Request) {
        if let Some(state) = request.lists.request.value(known::STATE)
            && !starts_eap(&request.lists.request)
        {
            let key = (request.client_name.clone(), state.into());
            let mut lists = self.0.lock();
            lists.expire(Instant::now());
            request.lists.session_state =
                lists.get_mut(&key).map(std::mem::take).unwrap_or_default();
        }
    }

    /// Keeps the list for the answer to a challenge, which gets a State if it has none. Without a
    /// reply, the last challenge still stands.
    #[inline]
    pub(super) fn keep(&self, reply: Option<PacketCode>, request: &mut Request) {
        let lists = &mut request.lists;
        if lists.session_state.is_empty() {
            return;
        }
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
            let key = (request.client_name.clone(), state.into());
            let mut saved = self.0.lock();
            *saved.get_or_insert_with(key, Instant::now(), PairList::new) =
                lists.session_state.clone();
            saved.charge(lists.session_state.len() / 8);
        }
    }
}

/// An EAP-Response/Identity begins a new login, whatever State the NAS still holds.
fn starts_eap(attributes: &PairList) -> bool {
    matches!(
        attributes.value(known::EAP_MESSAGE),
        Some([2, _, _, _, 1, ..])
    )
}
