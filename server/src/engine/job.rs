use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use radgate_pipeline::flow::{self, Reason, Verdict};
use radgate_pipeline::{Request, SiteId};
use radgate_radius::codec::{self, Encoding};
use radgate_radius::{PacketCode, Pair, known};

use super::admission::Admitted;
use super::{Discard, ReplyWriter, Server, discard, statistics};
use crate::config::{ClientId, Config};
use crate::net::stream::{Transport, UNSUPPORTED_EXTENSION, nak_for};
use crate::telemetry::counts::{self, DropCounter, Kind};
use crate::telemetry::logging::{log_outcome, log_trace};

/// Room for this many from the start spares most requests a reallocation.
const USUAL_ATTRIBUTE_COUNT: usize = 16;
pub(super) const OVERDUE: &str = "it was still waiting after max_request_time";
pub(super) const NO_ROOM: &str = "it had to wait, and max_requests were waiting already";

/// One request with all that it needs, whichever thread ends up finishing it.
pub(super) struct Job {
    pub(super) config: Arc<Config>,
    client: ClientId,
    site: SiteId,
    transport: Transport,
    request_was_signed: bool,
    /// A trace for the admin listener stays out of the log.
    logs_trace: bool,
    /// It has been started and not concluded.
    is_open: bool,
    request: Request,
}

/// Where and when a request came in.
pub(super) struct Arrival {
    pub(super) client: ClientId,
    pub(super) site: SiteId,
    pub(super) transport: Transport,
    pub(super) source: SocketAddr,
    pub(super) destination: SocketAddr,
    pub(super) time: Timestamp,
    pub(super) deadline: Instant,
}

/// What to do with the reply that has been written.
pub(super) enum Delivery {
    Now,
    After(Duration),
    Never,
    /// There is none, and a retransmission may run anew.
    NotThisTime,
}

impl Job {
    pub(super) fn new(config: Arc<Config>) -> Box<Self> {
        let mut request = Request::default();
        request.lists.request.reserve(USUAL_ATTRIBUTE_COUNT);
        Box::new(Self {
            config,
            client: ClientId::default(),
            site: SiteId::default(),
            transport: Transport::Udp,
            request_was_signed: false,
            logs_trace: false,
            is_open: false,
            request,
        })
    }

    /// Makes this the job of a new request, keeping its memory.
    pub(super) fn load(&mut self, admitted: &Admitted, arrival: &Arrival, logs_trace: bool) {
        let (packet, client) = (admitted.packet(), self.config.clients.get(arrival.client));
        self.client = arrival.client;
        self.site = arrival.site;
        self.transport = arrival.transport;
        self.request_was_signed = admitted.is_signed();
        let request = &mut self.request;
        request.clear();
        request.code = packet.code();
        request.identifier = packet.identifier();
        request.authenticator = *packet.authenticator();
        request.source = arrival.source;
        request.destination = arrival.destination;
        request.time = arrival.time;
        request.deadline = Some(arrival.deadline);
        client.introduce(request);
        let encoding = Encoding {
            dictionary: &self.config.pipeline.dictionary,
            secret: client.secret_over(arrival.transport),
            vector: packet.request_vector(),
        };
        codec::decode(packet, encoding, &mut request.lists.request);
        // The decoder passes over empty attributes, but an empty EAP-Message is an EAP-Start.
        if packet.has_eap_message()
            && request.code == PacketCode::ACCESS_REQUEST
            && !request.lists.request.has(known::EAP_MESSAGE)
        {
            let start = Pair::new(known::EAP_MESSAGE, []);
            request.lists.request.push(start);
        }
        if packet.has_proxy_state() {
            request
                .proxy_states
                .extend(request.lists.request.all(known::PROXY_STATE).cloned());
        }
        self.logs_trace = logs_trace;
        let watch = self.config.watch.as_ref();
        if logs_trace || watch.is_some_and(|watch| watch.wants_trace(request)) {
            request.start_trace();
        }
    }

    pub(super) fn forbid_waiting(&mut self) {
        self.request.forbid_waiting();
    }

    pub(super) async fn run(mut self: Box<Self>) -> (Box<Self>, Verdict) {
        self.is_open = true;
        let config = &*self.config;
        let verdict = flow::process(&config.pipeline, self.site, config, &mut self.request).await;
        (self, verdict)
    }

    /// Writes the unsigned reply into `out`, and logs the outcome.
    pub(super) fn conclude(&mut self, mut verdict: Verdict, out: &mut Vec<u8>) -> Delivery {
        self.write_reply(&mut verdict, out);
        let (config, request) = (&*self.config, &self.request);
        if self.logs_trace {
            log_trace(request, &verdict, &config.pipeline);
        }
        let is_login = request.code == PacketCode::ACCESS_REQUEST;
        let cause = Discard::of_silence(&verdict.reason);
        let may_run_again = cause.is_some() && request.is_repeatable();
        match verdict.reply {
            None if cause.is_some() || !is_login => {
                let reason = verdict.reason.display(&config.pipeline);
                let cause = cause.unwrap_or(Discard::Unanswered);
                if cause == Discard::Overloaded {
                    counts::mishap(Kind::of(request.code), DropCounter::Dropped);
                }
                discard(cause, request.source, &request.client_name, &reason);
            }
            Some(PacketCode::ACCESS_CHALLENGE) => {}
            _ if request.code != PacketCode::ACCOUNTING_REQUEST && config.settings.log_auth => {
                log_outcome(request, &verdict, &config.pipeline);
            }
            _ => {}
        }
        let delay = config.settings.reject_delay;
        self.close(&verdict);
        match (verdict.reply, verdict.reason) {
            (None, _) if may_run_again => Delivery::NotThisTime,
            (None, _) => Delivery::Never,
            // A home server has made its own delay.
            (_, Reason::Home(_)) => Delivery::Now,
            (Some(PacketCode::ACCESS_REJECT), _) if !delay.is_zero() => Delivery::After(delay),
            _ => Delivery::Now,
        }
    }

    #[inline]
    fn close(&mut self, verdict: &Verdict) {
        self.is_open = false;
        counts::served(Kind::of(self.request.code), verdict.reply);
        if let Some(watch) = &self.config.watch {
            watch.observe(&mut self.request, verdict, &self.config.pipeline);
        }
    }

    /// Answers Status-Server, which no module sees.
    pub(super) fn answer_status(
        &mut self,
        code: PacketCode,
        server: &Server,
        out: &mut Vec<u8>,
    ) -> Delivery {
        let lists = &mut self.request.lists;
        lists
            .reply
            .extend(statistics::answer(&lists.request, server, &self.config));
        let mut verdict = Verdict::new(Some(code), Reason::plain("the server is up"));
        self.write_reply(&mut verdict, out);
        self.close(&verdict);
        verdict.reply.map_or(Delivery::Never, |_| Delivery::Now)
    }

    /// RFC 6614 section 2.5: on a connection, a CoA or Disconnect that the listener does not take
    /// is answered all the same.
    pub(super) fn refuse_change(&mut self, out: &mut Vec<u8>) -> Delivery {
        let cause = Pair::integer(known::ERROR_CAUSE, UNSUPPORTED_EXTENSION);
        self.request.lists.reply.push(cause);
        let reason = Reason::plain("the listener does not take this type of request");
        self.conclude(Verdict::new(Some(nak_for(self.request.code)), reason), out)
    }

    #[inline]
    fn write_reply(&mut self, verdict: &mut Verdict, out: &mut Vec<u8>) {
        let writer = ReplyWriter {
            dictionary: &self.config.pipeline.dictionary,
            secret: self
                .config
                .clients
                .get(self.client)
                .secret_over(self.transport),
            request_was_signed: self.request_was_signed,
        };
        writer.write(&mut self.request, verdict, out);
    }
}

/// A request that is given up has a user too, who will ask why.
impl Drop for Job {
    fn drop(&mut self) {
        if self.is_open && !std::thread::panicking() {
            let is_overdue = self.request.deadline.is_some_and(|at| at <= Instant::now());
            let cause = if is_overdue { OVERDUE } else { NO_ROOM };
            self.close(&Verdict::silence(Reason::plain(cause)));
        }
    }
}
