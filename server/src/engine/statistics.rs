//! FreeRADIUS's statistics attributes, which a Status-Server may ask for.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::Ordering;

use radgate_radius::{AttributeId, Pair, PairList};

use super::server::{RunningConfig, Server};
use crate::proxy::HomeState;
use crate::telemetry::Counters;
use crate::telemetry::counters::{Class, DropCounter, Ending, Kind};

/// The bits of FreeRADIUS-Statistics-Type.
mod wanted {
    pub(super) const AUTHENTICATION: u32 = 0x01;
    pub(super) const ACCOUNTING: u32 = 0x02;
    pub(super) const PROXY_AUTHENTICATION: u32 = 0x04;
    pub(super) const PROXY_ACCOUNTING: u32 = 0x08;
    pub(super) const INTERNAL: u32 = 0x10;
    pub(super) const CLIENT_OR_LISTENER: u32 = 0x60;
    pub(super) const HOME_SERVER: u32 = 0x80;
}

const fn attribute(number: u32) -> AttributeId {
    AttributeId::vendor_specific(11344, number)
}

const STATISTICS_TYPE: AttributeId = attribute(127);
const QUEUE_LEN_AUTH: AttributeId = attribute(164);
const QUEUE_LEN_ACCT: AttributeId = attribute(165);
const SERVER_IP_ADDRESS: AttributeId = attribute(170);
const SERVER_PORT: AttributeId = attribute(171);
const SERVER_OUTSTANDING_REQUESTS: AttributeId = attribute(172);
const SERVER_STATE: AttributeId = attribute(173);
const START_TIME: AttributeId = attribute(176);
const HUP_TIME: AttributeId = attribute(177);
const ERROR: AttributeId = attribute(187);

/// Each group of counters is a run of attributes: its bit, its first number, and what it counts.
const GROUPS: [(u32, u32, Kind, Role); 4] = [
    (wanted::AUTHENTICATION, 128, Kind::Auth, Role::Server),
    (wanted::PROXY_AUTHENTICATION, 138, Kind::Auth, Role::Proxy),
    (wanted::ACCOUNTING, 148, Kind::Acct, Role::Server),
    (wanted::PROXY_ACCOUNTING, 155, Kind::Acct, Role::Proxy),
];

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Server,
    Proxy,
}

pub(super) fn answer(request: &PairList, server: &Server, running: &RunningConfig) -> Vec<Pair> {
    let Some(bits) = request.integer(STATISTICS_TYPE) else {
        return Vec::new();
    };
    if bits & wanted::CLIENT_OR_LISTENER != 0 {
        return vec![Pair::new(
            ERROR,
            "Counters are kept for the whole server only",
        )];
    }
    if bits & wanted::HOME_SERVER != 0 {
        let unknown = || vec![Pair::new(ERROR, "No such home server")];
        return of_home_server(request, running).unwrap_or_else(unknown);
    }
    let mut reply = Vec::new();
    for (bit, first, kind, role) in GROUPS {
        if bits & bit != 0 {
            // The attributes have 32 bits, and wrap as SNMP's counters do.
            let pair = |(number, count)| Pair::integer(attribute(number), count as u32);
            reply.extend(
                (first..)
                    .zip(counters(server.counters, kind, role))
                    .map(pair),
            );
        }
    }
    if bits & wanted::INTERNAL != 0 {
        let waiting = |class| server.counters.pending.count(class) as u32;
        reply.extend([
            Pair::integer(START_TIME, server.started_at.as_second() as u32),
            Pair::integer(HUP_TIME, server.loaded_at.load(Ordering::Relaxed) as u32),
            Pair::integer(QUEUE_LEN_AUTH, waiting(Class::Login)),
            Pair::integer(QUEUE_LEN_ACCT, waiting(Class::Other)),
        ]);
    }
    reply
}

/// Requests, for logins each kind of reply, all replies, and for a server the drops.
fn counters(totals: &Counters, kind: Kind, role: Role) -> Vec<u64> {
    let ended = |ending| match role {
        Role::Server => totals.served(kind, ending),
        Role::Proxy => totals.proxied(kind, ending),
    };
    let replies = [Ending::Accept, Ending::Reject, Ending::Challenge].map(ended);
    let (responses, unanswered) = (replies.iter().sum::<u64>(), ended(Ending::NoReply));
    let mut drops = Vec::new();
    let mut requests = responses + unanswered;
    if role == Role::Server {
        let count = |counter| totals.dropped(kind, counter);
        requests += count(DropCounter::Duplicate) + count(DropCounter::Dropped);
        drops = vec![
            count(DropCounter::Duplicate),
            count(DropCounter::Malformed),
            count(DropCounter::UnknownClient),
            count(DropCounter::Dropped) + unanswered,
            count(DropCounter::UnknownType),
        ];
    }
    let replies = if kind == Kind::Auth {
        &replies[..]
    } else {
        &[]
    };
    [&[requests], replies, &[responses], &drops].concat()
}

fn of_home_server(request: &PairList, running: &RunningConfig) -> Option<Vec<Pair>> {
    let octets: [u8; 4] = request.value(SERVER_IP_ADDRESS)?.try_into().ok()?;
    let (address, port) = (
        IpAddr::from(Ipv4Addr::from(octets)),
        request.integer(SERVER_PORT)?,
    );
    let home = running.homes.port_statuses().find(|home| {
        home.address.host.parse() == Ok(address) && u32::from(home.address.port) == port
    })?;
    let state = match home.state {
        HomeState::Alive => 0,
        HomeState::Zombie => 1,
        HomeState::Dead => 2,
    };
    Some(vec![
        Pair::new(SERVER_IP_ADDRESS, octets),
        Pair::integer(SERVER_PORT, port),
        Pair::integer(SERVER_OUTSTANDING_REQUESTS, home.outstanding as u32),
        Pair::integer(SERVER_STATE, state),
    ])
}
