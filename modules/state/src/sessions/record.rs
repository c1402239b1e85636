//! One user's sessions, as the one record that holds them all.

use radgate_state::{Change, Digest, Millis, unpack};

use crate::identity::Event;

/// Beyond this many, the session that would run out first is forgotten.
pub(super) const MAX_SESSIONS: usize = 1024;
/// How long a Stop is remembered, so that a record which it overtook does not reopen the session.
const STOP_RETENTION: Millis = 10 * 60 * 1000;

/// The first octet of an alias. An alias is shorter than one session, and so reads as none.
const ALIAS_FORMAT: u8 = 1;

pub(super) struct UserSessions {
    sessions: Vec<Session>,
    now: Millis,
}

#[derive(Clone, Copy)]
pub(super) struct Session {
    pub(super) phase: Phase,
    pub(super) id: i64,
    pub(super) device: Option<i64>,
    pub(super) nas: i64,
    /// The time of the login or of the last record.
    pub(super) seen: Millis,
    pub(super) expires: Millis,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    /// The login was accepted, and its Start has yet to come.
    Reserved = 0,
    Open = 1,
    Stopped = 2,
}

/// A NAS, and when it last sent Accounting-On or Accounting-Off.
pub(super) type Restart = (i64, Millis);

impl UserSessions {
    pub(super) fn decode(value: &[u8], now: Millis) -> Self {
        let numbers = unpack(value);
        let (sessions, _) = numbers.as_chunks();
        let sessions = sessions
            .iter()
            .map(Session::decode)
            .filter(|session| session.expires > now);
        Self {
            sessions: sessions.collect(),
            now,
        }
    }

    pub(super) fn encode(mut self) -> Change {
        self.sessions
            .sort_by_key(|session| (session.phase == Phase::Stopped, -session.expires));
        self.sessions.truncate(MAX_SESSIONS);
        let numbers: Vec<_> = self.sessions.iter().flat_map(Session::encode).collect();
        let last = self.sessions.iter().map(|session| session.expires).max();
        last.map_or(Change::Keep, |last| Change::write(&numbers, last))
    }

    pub(super) fn active(&self) -> impl Iterator<Item = &Session> {
        self.sessions
            .iter()
            .filter(|session| session.phase != Phase::Stopped)
    }

    pub(super) fn nases(&self) -> Vec<i64> {
        let mut nases: Vec<_> = self.active().map(|session| session.nas).collect();
        nases.sort_unstable();
        nases.dedup();
        nases
    }

    pub(super) fn forget_lost(&mut self, restarts: &[Restart]) {
        for &(nas, time) in restarts {
            self.sessions
                .retain(|session| session.nas != nas || session.seen > time);
        }
    }

    /// Reserves a session for a login, if fewer than `limit` others are active.
    pub(super) fn reserve(
        &mut self,
        session: Session,
        limit: usize,
        exempt_same_device: bool,
    ) -> bool {
        let is_own = |other: &Session| {
            exempt_same_device && session.device.is_some() && other.device == session.device
        };
        if self.active().filter(|other| !is_own(other)).count() >= limit {
            return false;
        }
        self.sessions
            .retain(|other| !(is_own(other) && other.phase == Phase::Reserved));
        if !self.active().any(is_own) {
            self.sessions.push(session);
        }
        true
    }

    /// `session` is what the accounting record describes.
    pub(super) fn account(&mut self, event: Event, mut session: Session) {
        let is_it = |other: &Session| other.phase != Phase::Reserved && other.id == session.id;
        let known = self.sessions.iter().copied().find(is_it);
        let is_its_login = |other: &Session| {
            other.phase == Phase::Reserved
                && (other.device == session.device
                    || other.device.is_none()
                    || session.device.is_none())
        };
        let login = self.sessions.iter().position(is_its_login);
        // NASes reuse ids, so a Start that follows a login is a new session whatever its id.
        let is_new = known.is_none() || (event == Event::Start && login.is_some());
        if let Some(known) = known {
            let is_stale = known.seen > session.seen && event != Event::Stop;
            if is_stale || (known.phase == Phase::Stopped && !is_new) {
                return;
            }
        }
        if let Some(login) = login.filter(|_| is_new) {
            self.sessions.remove(login);
        }
        self.sessions.retain(|other| !is_it(other));
        if event == Event::Stop {
            session.phase = Phase::Stopped;
            session.expires = self.now + STOP_RETENTION;
        }
        self.sessions.push(session);
    }
}

impl Session {
    fn encode(&self) -> [i64; 6] {
        let device = self.device.unwrap_or(0);
        [
            self.phase as i64,
            self.id,
            device,
            self.nas,
            self.seen,
            self.expires,
        ]
    }

    fn decode(&[phase, id, device, nas, seen, expires]: &[i64; 6]) -> Self {
        let phase = match phase {
            0 => Phase::Reserved,
            1 => Phase::Open,
            _ => Phase::Stopped,
        };
        let device = Some(device).filter(|device| *device != 0);
        Self {
            phase,
            id,
            device,
            nas,
            seen,
            expires,
        }
    }
}

/// A record in place of a user's sessions, for a spelling that a store takes for another account's
/// name. The NAS accounts under the name as it was typed, and no store is asked about those records.
pub(super) fn alias_to(account: &Digest, keep_until: Millis) -> Change {
    let value = [&[ALIAS_FORMAT], &account[..]].concat();
    Change::Write { value, keep_until }
}

pub(super) fn read_alias(value: &[u8]) -> Option<Digest> {
    value.strip_prefix(&[ALIAS_FORMAT])?.try_into().ok()
}
