use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use radgate_pipeline::flow::{self, Reason, Verdict};
use radgate_pipeline::{Request, SiteId};
use radgate_radius::codec::{self, Encoding};
use radgate_radius::{PacketCode, Pair, known};

use super::admission::Admitted;
use super::{Discard, ReplyWriter, discard};
use crate::config::{ClientId, Config};
use crate::logging::{log_outcome, log_trace};
use crate::stream::{Transport, UNSUPPORTED_EXTENSION, nak_for};

/// Room for this many from the start spares most requests a reallocation.
const USUAL_ATTRIBUTE_COUNT: usize = 16;

/// One request with all that it needs, whichever thread ends up finishing it.
pub(super) struct Job {
    pub(super) config: Arc<Config>,
    client: ClientId,
    site: SiteId,
    transport: Transport,
    request_was_signed: bool,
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
}

/// What to do with the reply that has been written.
pub(super) enum Delivery {
    Now,
    After(Duration),
    Never,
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
            request,
        })
    }

    /// Makes this the job of a new request, keeping its memory.
    pub(super) fn load(&mut self, admitted: &Admitted, arrival: &Arrival, traced: bool) {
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
        client.introduce(request);
        let encoding = Encoding {
            dictionary: &self.config.pipeline.dictionary,
            secret: client.secret_over(arrival.transport),
            vector: packet.request_vector(),
        };
        codec::decode(packet, encoding, &mut request.lists.request);
        if packet.has_proxy_state() {
            (request.proxy_states).extend(request.lists.request.all(known::PROXY_STATE).cloned());
        }
        if traced {
            request.start_trace();
        }
    }

    pub(super) async fn run(mut self: Box<Self>) -> (Box<Self>, Verdict) {
        let config = &*self.config;
        let verdict = flow::process(&config.pipeline, self.site, config, &mut self.request).await;
        (self, verdict)
    }

    /// Writes the unsigned reply into `out`, and logs the outcome.
    pub(super) fn conclude(&mut self, mut verdict: Verdict, out: &mut Vec<u8>) -> Delivery {
        self.write_reply(&mut verdict, out);
        let (config, request) = (&*self.config, &self.request);
        log_trace(request, &verdict, &config.pipeline);
        let is_login = request.code == PacketCode::ACCESS_REQUEST;
        match verdict.reply {
            None if !is_login => {
                let reason = verdict.reason.display(&config.pipeline);
                discard(
                    Discard::Unanswered,
                    request.source,
                    &request.client_name,
                    &reason,
                );
            }
            Some(PacketCode::ACCESS_CHALLENGE) => {}
            _ if request.code != PacketCode::ACCOUNTING_REQUEST && config.settings.log_auth => {
                log_outcome(request, &verdict, &config.pipeline)
            }
            _ => {}
        }
        let delay = config.settings.reject_delay;
        match (verdict.reply, verdict.reason) {
            (None, _) => Delivery::Never,
            // A home server has made its own delay.
            (_, Reason::Home(_)) => Delivery::Now,
            (Some(PacketCode::ACCESS_REJECT), _) if !delay.is_zero() => Delivery::After(delay),
            _ => Delivery::Now,
        }
    }

    /// Answers Status-Server, which no module sees.
    pub(super) fn answer_status(&mut self, code: PacketCode, out: &mut Vec<u8>) -> Delivery {
        let mut verdict = Verdict::new(Some(code), Reason::plain("the server is up"));
        self.write_reply(&mut verdict, out);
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
