//! One packet's way through the pipeline.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;
use radgate_pipeline::flow::{self, Reason, Verdict};
use radgate_pipeline::{Request, RequestKind, SiteId};
use radgate_radius::{PacketCode, Pair, PairList, known};
use radgate_tacacs::Reply;

use crate::config::{ClientId, Config};
use crate::engine::job::OVERDUE;
use crate::engine::occupancy::Class;
use crate::engine::{Discard, Server, discard};
use crate::telemetry::counts::{self, Kind};
use crate::telemetry::logging::{log_outcome, log_trace};

/// All that a request needs from its connection.
#[derive(Clone)]
pub(super) struct Errand {
    pub(super) server: Arc<Server>,
    pub(super) config: Arc<Config>,
    pub(super) client: ClientId,
    pub(super) site: SiteId,
    pub(super) source: SocketAddr,
    pub(super) destination: SocketAddr,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Login,
    Authorization,
    Accounting,
}

/// What the pipeline made of a request.
pub(super) enum Decided {
    Passed(PairList),
    Challenged(PairList),
    Refused(PairList),
    /// Something is down. The device had better ask another server.
    Unknown,
}

impl Errand {
    pub(super) async fn authorize(&self, attributes: PairList) -> Reply {
        match self.run(Purpose::Authorization, attributes).await {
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
        match self.run(Purpose::Accounting, attributes).await {
            Decided::Passed(_) => Reply::pass(),
            _ => Reply::error(),
        }
    }

    pub(super) async fn run(&self, purpose: Purpose, attributes: PairList) -> Decided {
        let (config, settings) = (&*self.config, &self.config.settings);
        let mut request = self.request(purpose, attributes);
        let occupancy = &self.server.occupancy;
        let seat = occupancy.try_enter(Class::of(request.code), settings.max_requests);
        if seat.is_none() {
            if purpose == Purpose::Accounting {
                self.discard(Discard::Overloaded, &"too many requests are waiting");
                return Decided::Unknown;
            }
            request.forbid_waiting();
        }
        let began = Instant::now();
        let processing = flow::process(&config.pipeline, self.site, config, &mut request);
        let Ok(verdict) = tokio::time::timeout(settings.max_request_time, processing).await else {
            self.discard(Discard::Deadline, &"");
            let verdict = Verdict::silence(Reason::plain(OVERDUE));
            self.close(purpose, &mut request, &verdict, began);
            return Decided::Unknown;
        };
        drop(seat);
        self.log(purpose, &request, &verdict);
        self.close(purpose, &mut request, &verdict, began);
        let list = request.lists.reply;
        match verdict.reply {
            Some(PacketCode::ACCESS_ACCEPT | PacketCode::ACCOUNTING_RESPONSE) => {
                Decided::Passed(list)
            }
            Some(PacketCode::ACCESS_CHALLENGE) => Decided::Challenged(list),
            Some(_) if !verdict.reason.is_transient() => {
                if purpose == Purpose::Login && !matches!(verdict.reason, Reason::Home(_)) {
                    tokio::time::sleep(settings.reject_delay).await;
                }
                Decided::Refused(list)
            }
            _ => Decided::Unknown,
        }
    }

    pub(super) fn discard(&self, reason: Discard, detail: &dyn std::fmt::Display) {
        discard(
            reason,
            self.source,
            &self.config.clients.get(self.client).name,
            detail,
        );
    }

    fn request(&self, purpose: Purpose, mut attributes: PairList) -> Request {
        attributes.push(match self.source.ip() {
            IpAddr::V4(address) => Pair::new(known::NAS_IP_ADDRESS, address.octets()),
            IpAddr::V6(address) => Pair::new(known::NAS_IPV6_ADDRESS, address.octets()),
        });
        let mut request = Request::default();
        if purpose == Purpose::Accounting {
            request.code = PacketCode::ACCOUNTING_REQUEST;
        }
        if purpose == Purpose::Authorization {
            request.kind = RequestKind::TacacsAuthorization;
        }
        request.deadline = Some(Instant::now() + self.config.settings.max_request_time);
        request.authenticator = rand::random();
        request.source = self.source;
        request.destination = self.destination;
        request.time = Timestamp::now();
        request.lists.request = attributes;
        self.config.clients.get(self.client).introduce(&mut request);
        let watch = self.config.watch.as_ref();
        if self.server.traces_everything || watch.is_some_and(|watch| watch.wants_trace(&request)) {
            request.start_trace();
        }
        request
    }

    fn close(&self, purpose: Purpose, request: &mut Request, verdict: &Verdict, began: Instant) {
        let kind = match purpose {
            Purpose::Login => Kind::TacacsLogin,
            Purpose::Authorization => Kind::TacacsAuthorization,
            Purpose::Accounting => Kind::TacacsAccounting,
        };
        counts::served(kind, verdict.reply);
        if let Some(watch) = &self.config.watch {
            counts::timed(kind, 1, began.elapsed());
            // The table of sessions is for Disconnect and CoA, which TACACS+ lacks.
            if purpose != Purpose::Accounting {
                watch.observe(request, verdict, &self.config.pipeline);
            }
        }
    }

    fn log(&self, purpose: Purpose, request: &Request, verdict: &Verdict) {
        let pipeline = &self.config.pipeline;
        if self.server.traces_everything {
            log_trace(request, verdict, pipeline);
        }
        if let Some(cause) = Discard::of_silence(&verdict.reason) {
            return self.discard(cause, &verdict.reason.display(pipeline));
        }
        match (purpose, verdict.reply) {
            (Purpose::Accounting, None) => {
                self.discard(Discard::Unanswered, &verdict.reason.display(pipeline));
            }
            (Purpose::Accounting, _) | (_, Some(PacketCode::ACCESS_CHALLENGE)) => {}
            _ if self.config.settings.log_auth => log_outcome(request, verdict, pipeline),
            _ => {}
        }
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
