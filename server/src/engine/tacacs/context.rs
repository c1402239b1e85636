//! One TACACS+ packet's way through the life cycle of a request.

use std::net::IpAddr;
use std::sync::Arc;

use radgate_pipeline::RequestKind;
use radgate_radius::{PacketCode, Pair, PairList, known};
use radgate_tacacs::Reply;

use crate::engine::life_cycle::{Arrival, Delivery, Job, Now};
use crate::engine::peer::Peer;
use crate::telemetry::Discard;
use crate::telemetry::counters::{Class, Kind};

/// All that a request needs from its connection.
#[derive(Clone)]
pub(super) struct TacacsContext {
    pub(super) peer: Arc<Peer>,
}

/// What the pipeline made of a request.
pub(super) enum Decided {
    Passed(PairList),
    Challenged(PairList),
    Refused(PairList),
    /// Something is down. The device had better ask another server.
    Unknown,
}

impl TacacsContext {
    pub(super) async fn authorize(&self, attributes: PairList) -> Reply {
        match self.run(Kind::TacacsAuthorization, attributes).await {
            Decided::Passed(list) => {
                let mut reply = with_message(Reply::pass(), &list);
                reply.data = list.value(known::TACACS_DATA).unwrap_or_default().into();
                let arguments = list.all(known::TACACS_ARGUMENT);
                reply.arguments = arguments.map(|argument| argument.value.to_vec()).collect();
                reply
            }
            Decided::Challenged(list) | Decided::Refused(list) => {
                with_message(Reply::fail(""), &list)
            }
            Decided::Unknown => Reply::error(),
        }
    }

    pub(super) async fn account(&self, attributes: PairList) -> Reply {
        match self.run(Kind::TacacsAccounting, attributes).await {
            Decided::Passed(_) => Reply::pass(),
            _ => Reply::error(),
        }
    }

    pub(super) async fn run(&self, kind: Kind, attributes: PairList) -> Decided {
        let Peer {
            server, running, ..
        } = &*self.peer;
        let settings = &running.config.settings;
        let now = Now::read(server.clock);
        let mut job = self.begin_job(kind, attributes, now);
        let pending = &server.counters.pending;
        let guard = pending.try_enter(Class::of(job.request.code), settings.max_requests);
        if guard.is_none() {
            if kind == Kind::TacacsAccounting {
                self.peer
                    .discard(Discard::Overloaded, &"too many requests are waiting");
                return Decided::Unknown;
            }
            job.request.forbid_waiting();
        }
        let outcome = tokio::time::timeout(settings.max_request_time, job.run()).await;
        drop(guard);
        if running.observer.is_some() {
            let latency = (server.clock.instant)() - now.instant;
            server.counters.add_latency(kind, 1, latency);
        }
        let Ok(verdict) = outcome else {
            self.peer.discard(Discard::Deadline, &"");
            return Decided::Unknown;
        };
        let delivery = job.conclude(&verdict);
        let list = std::mem::take(&mut job.request.lists.reply);
        match verdict.reply {
            Some(PacketCode::ACCESS_ACCEPT | PacketCode::ACCOUNTING_RESPONSE) => {
                Decided::Passed(list)
            }
            Some(PacketCode::ACCESS_CHALLENGE) => Decided::Challenged(list),
            Some(_) if !verdict.reason.is_transient() => {
                if let Delivery::After(delay) = delivery {
                    tokio::time::sleep(delay).await;
                }
                Decided::Refused(list)
            }
            _ => Decided::Unknown,
        }
    }

    fn begin_job(&self, kind: Kind, mut attributes: PairList, now: Now) -> Job {
        let peer = &*self.peer;
        attributes.push(match peer.source.ip() {
            IpAddr::V4(address) => Pair::new(known::NAS_IP_ADDRESS, address.octets()),
            IpAddr::V6(address) => Pair::new(known::NAS_IPV6_ADDRESS, address.octets()),
        });
        let arrival = Arrival {
            kind,
            client: peer.client,
            site: peer.listen.site,
            source: peer.source,
            destination: peer.destination,
            now,
        };
        let mut job = Job::new(peer.server.clone(), peer.running.clone());
        job.begin(&arrival, |request| {
            match kind {
                Kind::TacacsAccounting => request.code = PacketCode::ACCOUNTING_REQUEST,
                Kind::TacacsAuthorization => request.kind = RequestKind::TacacsAuthorization,
                _ => {}
            }
            request.authenticator = rand::random();
            request.lists.request = attributes;
        });
        job
    }
}

pub(super) fn with_message(mut reply: Reply, list: &PairList) -> Reply {
    let lines: Vec<_> = list
        .all(known::REPLY_MESSAGE)
        .map(|line| &line.value[..])
        .collect();
    reply.message = lines.join(&b'\n');
    reply
}
