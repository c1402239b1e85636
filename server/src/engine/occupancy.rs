use std::sync::atomic::{AtomicUsize, Ordering};

use radgate_radius::PacketCode;

/// How many requests are waiting. Each class has its own count, so that neither a pile of
/// accounting nor a flood of wrong passwords can use up the room for logins.
#[derive(Default)]
pub(crate) struct PendingCounts([AtomicUsize; Class::COUNT]);

#[derive(Clone, Copy)]
pub(crate) enum Class {
    Login,
    Other,
    DelayedReject,
}

pub(crate) struct Seat<'a>(&'a AtomicUsize);

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Class {
    pub(crate) const COUNT: usize = 3;

    pub(crate) fn of(code: PacketCode) -> Self {
        match code {
            PacketCode::ACCESS_REQUEST => Self::Login,
            _ => Self::Other,
        }
    }
}

impl PendingCounts {
    pub(crate) fn count(&self, class: Class) -> usize {
        self.0[class as usize].load(Ordering::Relaxed)
    }

    pub(crate) fn total(&self) -> usize {
        self.0
            .iter()
            .map(|count| count.load(Ordering::Relaxed))
            .sum()
    }

    pub(crate) fn enter(&self, class: Class) {
        self.0[class as usize].fetch_add(1, Ordering::Relaxed);
    }

    /// Counts a request for as long as the seat lasts, unless `room` are counted already.
    pub(crate) fn try_enter(&self, class: Class, room: usize) -> Option<Seat<'_>> {
        (self.count(class) < room).then(|| {
            self.enter(class);
            Seat(&self.0[class as usize])
        })
    }

    /// Takes how many have left of each class.
    pub(crate) fn leave(&self, left: [usize; Class::COUNT]) {
        for (count, left) in self.0.iter().zip(left) {
            count.fetch_sub(left, Ordering::Relaxed);
        }
    }
}
