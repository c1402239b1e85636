//! One user's sessions, as the one record that holds them all.

use crate::accounting::Event;
use crate::store::{Change, Millis, unpack};

/// Beyond this many, the seat that would run out first is forgotten.
pub(super) const MAX_SEATS: usize = 1024;
/// How long a Stop is remembered, so that a record which it overtook does not reopen the session.
const STOP_MEMORY: Millis = 10 * 60 * 1000;

pub(super) struct Seats {
    seats: Vec<Seat>,
    now: Millis,
}

#[derive(Clone, Copy)]
pub(super) struct Seat {
    pub(super) phase: Phase,
    pub(super) session: i64,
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

impl Seats {
    pub(super) fn decode(value: &[u8], now: Millis) -> Self {
        let numbers = unpack(value);
        let (seats, _) = numbers.as_chunks();
        let seats = seats
            .iter()
            .map(Seat::decode)
            .filter(|seat| seat.expires > now);
        Self {
            seats: seats.collect(),
            now,
        }
    }

    pub(super) fn encode(mut self) -> Change {
        self.seats
            .sort_by_key(|seat| (seat.phase == Phase::Stopped, -seat.expires));
        self.seats.truncate(MAX_SEATS);
        let numbers: Vec<_> = self.seats.iter().flat_map(Seat::encode).collect();
        let last = self.seats.iter().map(|seat| seat.expires).max();
        last.map_or(Change::Keep, |last| Change::write(&numbers, last))
    }

    pub(super) fn taken(&self) -> impl Iterator<Item = &Seat> {
        self.seats
            .iter()
            .filter(|seat| seat.phase != Phase::Stopped)
    }

    pub(super) fn nases(&self) -> Vec<i64> {
        let mut nases: Vec<_> = self.taken().map(|seat| seat.nas).collect();
        nases.sort_unstable();
        nases.dedup();
        nases
    }

    pub(super) fn forget_lost(&mut self, restarts: &[Restart]) {
        for &(nas, time) in restarts {
            self.seats
                .retain(|seat| seat.nas != nas || seat.seen > time);
        }
    }

    /// Takes a seat for a login, if fewer than `limit` are taken by others.
    pub(super) fn reserve(&mut self, seat: Seat, limit: usize, exempt_same_device: bool) -> bool {
        let is_own = |other: &Seat| {
            exempt_same_device && seat.device.is_some() && other.device == seat.device
        };
        if self.taken().filter(|other| !is_own(other)).count() >= limit {
            return false;
        }
        self.seats
            .retain(|other| !(is_own(other) && other.phase == Phase::Reserved));
        if !self.taken().any(is_own) {
            self.seats.push(seat);
        }
        true
    }

    /// `seat` is the session as the record describes it.
    pub(super) fn account(&mut self, event: Event, mut seat: Seat) {
        let is_it = |other: &Seat| other.phase != Phase::Reserved && other.session == seat.session;
        let known = self.seats.iter().copied().find(is_it);
        let is_its_login = |other: &Seat| {
            other.phase == Phase::Reserved
                && (other.device == seat.device || other.device.is_none() || seat.device.is_none())
        };
        let login = self.seats.iter().position(is_its_login);
        // NASes reuse ids, so a Start that follows a login is a new session whatever its id.
        let is_new = known.is_none() || (event == Event::Start && login.is_some());
        if let Some(known) = known {
            let is_stale = known.seen > seat.seen && event != Event::Stop;
            if is_stale || (known.phase == Phase::Stopped && !is_new) {
                return;
            }
        }
        if let Some(login) = login.filter(|_| is_new) {
            self.seats.remove(login);
        }
        self.seats.retain(|other| !is_it(other));
        if event == Event::Stop {
            seat.phase = Phase::Stopped;
            seat.expires = self.now + STOP_MEMORY;
        }
        self.seats.push(seat);
    }
}

impl Seat {
    fn encode(&self) -> [i64; 6] {
        let device = self.device.unwrap_or(0);
        [
            self.phase as i64,
            self.session,
            device,
            self.nas,
            self.seen,
            self.expires,
        ]
    }

    fn decode(&[phase, session, device, nas, seen, expires]: &[i64; 6]) -> Self {
        let phase = match phase {
            0 => Phase::Reserved,
            1 => Phase::Open,
            _ => Phase::Stopped,
        };
        let device = Some(device).filter(|device| *device != 0);
        Self {
            phase,
            session,
            device,
            nas,
            seen,
            expires,
        }
    }
}
