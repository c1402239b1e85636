//! One session, and what each accounting record does to it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use radgate_pipeline::Request;
use radgate_pipeline::accounting::delay;
use radgate_radius::{AttributeId, Pair, known};

/// A time since 1970, or a span of time. Milliseconds could not order an Accounting-On and the
/// Start that follows it at once.
pub(super) type Micros = i64;

pub(super) const SECOND: Micros = 1_000_000;
const REMEMBER_STOP: Micros = 10 * 60 * SECOND;
/// How long a NAS goes on sending a packet, perhaps without saying that it is late.
const RETRANSMISSION_TIME: Micros = 120 * SECOND;
/// Acct-Session-Time and Acct-Delay-Time are whole seconds.
const ROUNDING: Micros = 2 * SECOND;
/// Several lost interims, at the intervals that are usual.
const SILENCE_AFTER_INTERIM: Micros = 3 * 3600 * SECOND;
/// The NAS may be one that sends no interims.
pub(super) const SILENCE_AFTER_START: Micros = 24 * 3600 * SECOND;

/// How far a session has come. It never goes back.
#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
pub(super) enum Phase {
    Started,
    Updated,
    Stopped,
}

#[derive(Clone)]
pub(super) struct Entry {
    pub(super) names: Arc<Names>,
    /// The NAS, as the table of restarts knows it.
    pub(super) nas: u64,
    pub(super) source: SocketAddr,
    /// Where the NAS reaches us.
    pub(super) destination: IpAddr,
    pub(super) address: Option<Ipv4Addr>,
    pub(super) phase: Phase,
    pub(super) started: Micros,
    /// When the latest record was made.
    pub(super) seen: Micros,
    session_time: u32,
    pub(super) input_octets: u64,
    pub(super) output_octets: u64,
}

/// What stays the same, so that a reader's copy of an entry is cheap. What is unknown is empty.
pub(super) struct Names {
    pub(super) client: Box<str>,
    pub(super) nas: Option<Pair>,
    pub(super) user: Box<[u8]>,
    pub(super) session_id: Box<[u8]>,
    pub(super) station: Box<[u8]>,
}

impl Entry {
    /// Whichever record comes first: the start is worked out from Acct-Session-Time.
    pub(super) fn new(request: &Request, nas: u64, phase: Phase) -> Self {
        let time = event_time(request);
        let session_time = request.lists.request.integer(known::ACCT_SESSION_TIME);
        let mut entry = Self {
            names: Names::of(request),
            nas,
            source: request.source,
            destination: request.destination.ip(),
            address: None,
            phase,
            started: (time - SECOND * Micros::from(session_time.unwrap_or(0))).max(0),
            seen: time,
            session_time: 0,
            input_octets: 0,
            output_octets: 0,
        };
        entry.update(request, phase);
        entry
    }

    /// Whether the record is of a later session, to which the NAS has given the same id.
    pub(super) fn is_succeeded_by(&self, request: &Request, phase: Phase) -> bool {
        let session_time = request.lists.request.integer(known::ACCT_SESSION_TIME);
        let session_time = Micros::from(session_time.unwrap_or(0));
        let started = event_time(request) - SECOND * session_time;
        let is_after_last_record = match phase {
            Phase::Started => started > self.seen + ROUNDING,
            Phase::Updated | Phase::Stopped => session_time > 0 && started > self.seen - ROUNDING,
        };
        is_after_last_record && started > self.started + RETRANSMISSION_TIME
    }

    pub(super) fn update(&mut self, request: &Request, phase: Phase) {
        let (attributes, time) = (&request.lists.request, event_time(request));
        let session_time = attributes.integer(known::ACCT_SESSION_TIME);
        // The NAS's own count orders records better than Acct-Delay-Time, which some never set.
        let is_older = session_time.map_or(time < self.seen, |given| given < self.session_time);
        if phase < self.phase || (phase == self.phase && is_older) {
            return;
        }
        self.phase = phase;
        self.seen = self.seen.max(time);
        self.session_time = session_time.unwrap_or(self.session_time);
        (self.source, self.destination) = (request.source, request.destination.ip());
        let address = attributes.integer(known::FRAMED_IP_ADDRESS);
        self.address = address
            .filter(|bits| *bits != 0)
            .map(Ipv4Addr::from)
            .or(self.address);
        if self.names.station.is_empty() && !text(request, known::CALLING_STATION_ID).is_empty() {
            self.names = Names::of(request);
        }
        // RFC 2869 sections 5.1 and 5.2. A counter that is absent is not zero.
        let total = |octets, gigawords| {
            let high = u64::from(attributes.integer(gigawords).unwrap_or(0));
            Some(high << 32 | u64::from(attributes.integer(octets)?))
        };
        let input = total(known::ACCT_INPUT_OCTETS, known::ACCT_INPUT_GIGAWORDS);
        let output = total(known::ACCT_OUTPUT_OCTETS, known::ACCT_OUTPUT_GIGAWORDS);
        self.input_octets = input.unwrap_or(self.input_octets);
        self.output_octets = output.unwrap_or(self.output_octets);
    }

    pub(super) fn expires(&self) -> Micros {
        self.seen
            + match self.phase {
                Phase::Started => SILENCE_AFTER_START,
                Phase::Updated => SILENCE_AFTER_INTERIM,
                Phase::Stopped => REMEMBER_STOP,
            }
    }
}

impl Names {
    fn of(request: &Request) -> Arc<Self> {
        Arc::new(Self {
            client: request.client_name.as_str().into(),
            nas: nas_name(request).cloned(),
            user: text(request, known::USER_NAME).into(),
            session_id: text(request, known::ACCT_SESSION_ID).into(),
            station: text(request, known::CALLING_STATION_ID).into(),
        })
    }
}

/// By our clock. A NAS's own is often wrong just when it matters, after a restart.
pub(super) fn event_time(request: &Request) -> Micros {
    (request.time.as_microsecond() - SECOND * delay(request).unwrap_or(0)).max(0)
}

pub(super) fn nas_name(request: &Request) -> Option<&Pair> {
    let names = [
        known::NAS_IP_ADDRESS,
        known::NAS_IPV6_ADDRESS,
        known::NAS_IDENTIFIER,
    ];
    names.into_iter().find_map(|id| showable(request, id))
}

pub(super) fn text(request: &Request, id: AttributeId) -> &[u8] {
    showable(request, id).map_or(&[], |pair| &pair.value)
}

fn showable(request: &Request, id: AttributeId) -> Option<&Pair> {
    request.lists.request.find(id).filter(|pair| !pair.tainted)
}
