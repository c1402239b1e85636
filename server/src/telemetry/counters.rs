//! How many requests there have been, and how long they took. Each thread writes counters of its
//! own, so counting needs no locked instruction and shares no cache line.

use std::fmt::Display;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use radgate_radius::PacketCode;
use thread_local::ThreadLocal;

use super::discards::{Discard, Discards};

/// The upper bounds of the latency buckets, in microseconds. One more bucket takes the rest.
pub(crate) const LATENCY_BOUNDS: [u64; 15] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 5_000_000, 30_000_000,
];
const BUCKETS: usize = LATENCY_BOUNDS.len() + 1;
const KINDS: usize = Kind::ALL.len();
const ENDINGS: usize = 4;
const DROP_COUNTERS: usize = 5;

/// The counters that the server reports.
pub(crate) static COUNTERS: Counters = Counters::new();

pub(crate) struct Counters {
    /// A thread that has ended leaves its own to the next.
    by_thread: ThreadLocal<ThreadCounters>,
    pub(crate) discards: Discards,
    pub(crate) pending: PendingCounts,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Auth,
    Acct,
    Coa,
    Disconnect,
    Status,
    TacacsLogin,
    TacacsAuthorization,
    TacacsAccounting,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    /// An acknowledgement too.
    Accept,
    Reject,
    Challenge,
    NoReply,
}

/// Why a packet did not reach the pipeline, in the terms of RFC 4669 and RFC 4671.
#[derive(Clone, Copy)]
pub(crate) enum DropCounter {
    Duplicate,
    Malformed,
    UnknownClient,
    Dropped,
    UnknownType,
}

/// Requests that arrived together and were decided together, so that one latency serves them all.
#[derive(Default)]
pub(crate) struct LatencyBatch([u32; KINDS]);

#[derive(Default)]
#[repr(align(128))]
struct ThreadCounters {
    served: [[AtomicU64; ENDINGS]; KINDS],
    proxied: [[AtomicU64; ENDINGS]; KINDS],
    dropped: [[AtomicU64; DROP_COUNTERS]; KINDS],
    latencies: [[AtomicU64; BUCKETS]; KINDS],
    microseconds: [AtomicU64; KINDS],
}

/// The requests of one client. All threads share them, as a copy for each would take too much memory.
#[derive(Default)]
pub(crate) struct ClientCounts {
    served: [[AtomicU64; ENDINGS]; KINDS],
    dropped: [[AtomicU64; DROP_COUNTERS]; KINDS],
}

/// Counts a discard in [`COUNTERS`], and logs it.
pub(crate) fn discard(reason: Discard, from: SocketAddr, peer: &str, detail: &dyn Display) {
    COUNTERS.discards.add(reason, from, peer, detail);
}

impl Counters {
    pub(crate) const fn new() -> Self {
        Self {
            by_thread: ThreadLocal::new(),
            discards: Discards::new(),
            pending: PendingCounts::new(),
        }
    }

    #[inline]
    pub(crate) fn add_served(&self, kind: Kind, reply: Option<PacketCode>) {
        let ending = Ending::of(reply);
        self.add(1, |own| &own.served[kind as usize][ending as usize]);
    }

    /// One attempt at one home server.
    #[inline]
    pub(crate) fn add_proxied(&self, kind: Kind, reply: Option<PacketCode>) {
        let ending = Ending::of(reply);
        self.add(1, |own| &own.proxied[kind as usize][ending as usize]);
    }

    #[cold]
    pub(crate) fn add_dropped(&self, kind: Kind, counter: DropCounter) {
        self.add(1, |own| &own.dropped[kind as usize][counter as usize]);
    }

    pub(crate) fn add_latency(&self, kind: Kind, requests: u64, latency: Duration) {
        let microseconds = latency.as_micros() as u64;
        let bucket = LATENCY_BOUNDS.partition_point(|bound| *bound < microseconds);
        self.add(requests, |own| &own.latencies[kind as usize][bucket]);
        self.add(requests * microseconds, |own| {
            &own.microseconds[kind as usize]
        });
    }

    pub(crate) fn add_latencies(&self, batch: LatencyBatch, latency: Duration) {
        for (kind, requests) in Kind::ALL.into_iter().zip(batch.0) {
            if requests > 0 {
                self.add_latency(kind, requests.into(), latency);
            }
        }
    }

    pub(crate) fn served(&self, kind: Kind, ending: Ending) -> u64 {
        self.sum(|each| &each.served[kind as usize][ending as usize])
    }

    pub(crate) fn proxied(&self, kind: Kind, ending: Ending) -> u64 {
        self.sum(|each| &each.proxied[kind as usize][ending as usize])
    }

    pub(crate) fn dropped(&self, kind: Kind, counter: DropCounter) -> u64 {
        self.sum(|each| &each.dropped[kind as usize][counter as usize])
    }

    /// How many requests fell into each bucket.
    pub(crate) fn latencies(&self, kind: Kind) -> [u64; BUCKETS] {
        std::array::from_fn(|bucket| self.sum(|each| &each.latencies[kind as usize][bucket]))
    }

    pub(crate) fn time_taken(&self, kind: Kind) -> Duration {
        Duration::from_micros(self.sum(|each| &each.microseconds[kind as usize]))
    }

    #[inline]
    fn add(&self, amount: u64, pick: impl FnOnce(&ThreadCounters) -> &AtomicU64) {
        let counter = pick(self.by_thread.get_or_default());
        counter.store(counter.load(Ordering::Relaxed) + amount, Ordering::Relaxed);
    }

    fn sum(&self, pick: impl Fn(&ThreadCounters) -> &AtomicU64) -> u64 {
        let threads = self.by_thread.iter();
        threads.map(|each| pick(each).load(Ordering::Relaxed)).sum()
    }
}

impl ClientCounts {
    pub(crate) fn add_served(&self, kind: Kind, reply: Option<PacketCode>) {
        self.served[kind as usize][Ending::of(reply) as usize].fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn add_dropped(&self, kind: Kind, counter: DropCounter) {
        self.dropped[kind as usize][counter as usize].fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn served(&self, kind: Kind, ending: Ending) -> u64 {
        self.served[kind as usize][ending as usize].load(Ordering::Relaxed)
    }

    pub(crate) fn dropped(&self, kind: Kind, counter: DropCounter) -> u64 {
        self.dropped[kind as usize][counter as usize].load(Ordering::Relaxed)
    }
}

impl LatencyBatch {
    #[inline]
    pub(crate) fn add(&mut self, code: PacketCode) {
        self.0[Kind::of(code) as usize] += 1;
    }
}

impl Kind {
    pub(crate) const ALL: [Self; 8] = [
        Self::Auth,
        Self::Acct,
        Self::Coa,
        Self::Disconnect,
        Self::Status,
        Self::TacacsLogin,
        Self::TacacsAuthorization,
        Self::TacacsAccounting,
    ];

    #[inline]
    pub(crate) fn of(code: PacketCode) -> Self {
        match code {
            PacketCode::ACCOUNTING_REQUEST => Self::Acct,
            PacketCode::COA_REQUEST => Self::Coa,
            PacketCode::DISCONNECT_REQUEST => Self::Disconnect,
            PacketCode::STATUS_SERVER => Self::Status,
            _ => Self::Auth,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Auth => "auth",
            Self::Acct => "acct",
            Self::Coa => "coa",
            Self::Disconnect => "disconnect",
            Self::Status => "status",
            Self::TacacsLogin => "tacacs-login",
            Self::TacacsAuthorization => "tacacs-authorization",
            Self::TacacsAccounting => "tacacs-accounting",
        }
    }

    /// The ways in which such a request can end.
    pub(crate) fn endings(self) -> &'static [Ending] {
        use Ending::{Accept, Challenge, NoReply, Reject};
        match self {
            Self::Auth | Self::TacacsLogin => &[Accept, Reject, Challenge, NoReply],
            Self::Coa | Self::Disconnect | Self::TacacsAuthorization => &[Accept, Reject, NoReply],
            Self::Acct | Self::Status | Self::TacacsAccounting => &[Accept, NoReply],
        }
    }
}

impl Ending {
    #[inline]
    pub(crate) fn of(reply: Option<PacketCode>) -> Self {
        match reply {
            None => Self::NoReply,
            Some(PacketCode::ACCESS_CHALLENGE) => Self::Challenge,
            Some(PacketCode::ACCESS_REJECT | PacketCode::COA_NAK | PacketCode::DISCONNECT_NAK) => {
                Self::Reject
            }
            Some(_) => Self::Accept,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Accept => "accept",
            Self::Reject => "reject",
            Self::Challenge => "challenge",
            Self::NoReply => "no-reply",
        }
    }
}

/// How many requests are waiting. Each class has its own count, so that neither a backlog of
/// accounting nor a flood of wrong passwords can use up the room for logins.
pub(crate) struct PendingCounts([AtomicUsize; Class::COUNT]);

#[derive(Clone, Copy)]
pub(crate) enum Class {
    Login,
    Other,
    DelayedReject,
}

pub(crate) struct PendingGuard<'a>(&'a AtomicUsize);

impl Drop for PendingGuard<'_> {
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
    const fn new() -> Self {
        Self([const { AtomicUsize::new(0) }; Class::COUNT])
    }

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

    /// Counts a request for as long as the guard lasts, unless `room` are counted already.
    pub(crate) fn try_enter(&self, class: Class, room: usize) -> Option<PendingGuard<'_>> {
        (self.count(class) < room).then(|| {
            self.enter(class);
            PendingGuard(&self.0[class as usize])
        })
    }

    /// Takes how many have left of each class.
    pub(crate) fn leave(&self, left: [usize; Class::COUNT]) {
        for (count, left) in self.0.iter().zip(left) {
            count.fetch_sub(left, Ordering::Relaxed);
        }
    }
}
