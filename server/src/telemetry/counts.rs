//! How many requests there have been, and how long they took. Each thread writes counters of its
//! own, so counting needs no locked instruction and shares no cache line.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use radgate_radius::PacketCode;

/// The upper bounds of the latency buckets, in microseconds. One more bucket takes the rest.
pub(crate) const LATENCY_BOUNDS: [u64; 15] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 5_000_000, 30_000_000,
];
const BUCKETS: usize = LATENCY_BOUNDS.len() + 1;
const KINDS: usize = Kind::ALL.len();
const ENDINGS: usize = 4;
const MISHAPS: usize = 5;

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

#[derive(Default)]
#[repr(align(128))]
struct Counters {
    served: [[AtomicU64; ENDINGS]; KINDS],
    proxied: [[AtomicU64; ENDINGS]; KINDS],
    mishaps: [[AtomicU64; MISHAPS]; KINDS],
    latencies: [[AtomicU64; BUCKETS]; KINDS],
    microseconds: [AtomicU64; KINDS],
}

/// They are never freed. A thread that has ended leaves its own to the next.
static OF_ALL_THREADS: Mutex<Vec<Arc<Counters>>> = Mutex::new(Vec::new());

thread_local! {
    static OF_THIS_THREAD: Arc<Counters> = claim_counters();
}

fn claim_counters() -> Arc<Counters> {
    let mut all = OF_ALL_THREADS.lock();
    let unused = all
        .iter_mut()
        .position(|counters| Arc::get_mut(counters).is_some());
    let index = unused.unwrap_or_else(|| {
        all.push(Arc::default());
        all.len() - 1
    });
    all[index].clone()
}

#[inline]
fn add(amount: u64, pick: impl FnOnce(&Counters) -> &AtomicU64) {
    // It fails only in a thread that is ending.
    let _ = OF_THIS_THREAD.try_with(|counters| {
        let counter = pick(counters);
        counter.store(counter.load(Ordering::Relaxed) + amount, Ordering::Relaxed);
    });
}

#[inline]
pub(crate) fn served(kind: Kind, reply: Option<PacketCode>) {
    let ending = Ending::of(reply);
    add(1, |own| &own.served[kind as usize][ending as usize]);
}

/// One attempt at one home server.
#[inline]
pub(crate) fn proxied(kind: Kind, reply: Option<PacketCode>) {
    let ending = Ending::of(reply);
    add(1, |own| &own.proxied[kind as usize][ending as usize]);
}

#[cold]
pub(crate) fn mishap(kind: Kind, mishap: DropCounter) {
    add(1, |own| &own.mishaps[kind as usize][mishap as usize]);
}

pub(crate) fn timed(kind: Kind, requests: u64, latency: Duration) {
    let microseconds = latency.as_micros() as u64;
    let bucket = LATENCY_BOUNDS.partition_point(|bound| *bound < microseconds);
    add(requests, |own| &own.latencies[kind as usize][bucket]);
    add(requests * microseconds, |own| {
        &own.microseconds[kind as usize]
    });
}

/// Requests that arrived together and were decided together, so that one latency serves them all.
#[derive(Default)]
pub(crate) struct LatencyBatch([u32; KINDS]);

impl LatencyBatch {
    #[inline]
    pub(crate) fn add(&mut self, code: PacketCode) {
        self.0[Kind::of(code) as usize] += 1;
    }

    pub(crate) fn took(self, latency: Duration) {
        for (kind, requests) in Kind::ALL.into_iter().zip(self.0) {
            if requests > 0 {
                timed(kind, requests.into(), latency);
            }
        }
    }
}

/// Reads the sums over all threads.
pub(crate) struct Totals(Vec<Arc<Counters>>);

impl Totals {
    pub(crate) fn read() -> Self {
        Self(OF_ALL_THREADS.lock().clone())
    }

    pub(crate) fn served(&self, kind: Kind, ending: Ending) -> u64 {
        self.sum(|each| &each.served[kind as usize][ending as usize])
    }

    pub(crate) fn proxied(&self, kind: Kind, ending: Ending) -> u64 {
        self.sum(|each| &each.proxied[kind as usize][ending as usize])
    }

    pub(crate) fn mishaps(&self, kind: Kind, mishap: DropCounter) -> u64 {
        self.sum(|each| &each.mishaps[kind as usize][mishap as usize])
    }

    /// How many requests fell into each bucket.
    pub(crate) fn latencies(&self, kind: Kind) -> [u64; BUCKETS] {
        std::array::from_fn(|bucket| self.sum(|each| &each.latencies[kind as usize][bucket]))
    }

    pub(crate) fn time_taken(&self, kind: Kind) -> Duration {
        Duration::from_micros(self.sum(|each| &each.microseconds[kind as usize]))
    }

    fn sum(&self, pick: impl Fn(&Counters) -> &AtomicU64) -> u64 {
        let each = self.0.iter().map(|each| pick(each).load(Ordering::Relaxed));
        each.sum()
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
