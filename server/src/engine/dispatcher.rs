//! Verifies each RADIUS packet of a batch, and runs its request as far as it goes without waiting,
//! whatever transport brought it.

use std::fmt::Display;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};

use radgate_pipeline::Request;
use radgate_pipeline::batch::Batch;
use radgate_pipeline::flow::{Reason, Verdict};
use radgate_radius::codec::{self, Encoding};
use radgate_radius::{DigestBatch, Digests, Packet, PacketCode, Pair, Signature, Unchecked, known};
use smallvec::SmallVec;

use super::client_lookup;
use super::lazy_task::spawn_when_woken;
use super::life_cycle::{Arrival, FinishedJob, Job, JobFuture, JobPool, Now};
use super::replies::{Duplicates, Exchange, Recipient, ReplyBatch, Responder, Seen};
use super::server::{ForgerySettings, RunningConfig, Server};
use super::statistics;
use super::waiting::WaitingBatch;
use crate::config::{Client, ClientId, Listen, Service};
use crate::net::datagram::{AddressPair, BATCH_SIZE, Receiver, unmapped};
use crate::net::protocol_error::{UNSUPPORTED_EXTENSION, nak_for};
use crate::net::transport::{BatchHandler, ReplySink};
use crate::telemetry::Discard;
use crate::telemetry::counters::{Class, DropCounter, Kind, LatencyBatch};

#[cfg(test)]
mod tests;

/// Room for this many from the start spares most requests a reallocation.
const USUAL_ATTRIBUTE_COUNT: usize = 16;

/// Serves one connection, or one thread of a datagram socket.
pub(super) struct Dispatcher {
    responder: Arc<Responder>,
    listen: Listen,
    /// The types of packet that the listener takes.
    codes: &'static [PacketCode],
    idle_jobs: Vec<FinishedJob>,
    pool: Arc<JobPool>,
    digests: DigestBatch,
    replies: ReplyBatch,
    /// The requests of this batch that were decided at once.
    decided: LatencyBatch,
    /// The requests of this batch that have to wait.
    waiting: Option<WaitingBatch>,
}

/// A well-formed packet from a known client, not yet authenticated.
pub(super) struct Unverified<'a> {
    pub(super) packet: Packet<'a>,
    pub(super) addresses: AddressPair,
    pub(super) client: ClientId,
}

/// A request that met its client's rules. Only [`Dispatcher::verify`] makes one.
struct Verified<'a> {
    packet: Packet<'a>,
    recipient: Recipient,
}

impl BatchHandler for Dispatcher {
    fn handle_batch(&mut self, received: &Receiver) {
        self.handle_datagrams(received.datagrams());
    }

    fn idle(&mut self) {
        self.follow_reload();
        let Responder {
            server, duplicates, ..
        } = &*self.responder;
        duplicates.expire((server.clock.instant)());
    }
}

impl Dispatcher {
    pub(super) fn new(
        server: Arc<Server>,
        running: Arc<RunningConfig>,
        listen: &Listen,
        sink: Arc<dyn ReplySink>,
        duplicates: Arc<Duplicates>,
    ) -> Self {
        // There may be thousands of connections, so each keeps little.
        let pool_size = if listen.binding.is_stream {
            4
        } else {
            4 * BATCH_SIZE
        };
        Self {
            responder: Arc::new(Responder {
                server,
                running,
                sink,
                duplicates,
                fixed_secret: listen.transport.fixed_secret(),
            }),
            listen: listen.clone(),
            codes: listen.service.codes(),
            idle_jobs: Vec::new(),
            pool: Arc::new(JobPool::new(pool_size)),
            digests: DigestBatch::default(),
            replies: ReplyBatch::default(),
            decided: LatencyBatch::default(),
            waiting: None,
        }
    }

    /// Only between batches. A job belongs to one configuration, so none is kept.
    pub(super) fn reconfigure(&mut self, running: Arc<RunningConfig>, listen: &Listen) {
        let Responder {
            server,
            sink,
            duplicates,
            ..
        } = &*self.responder;
        *self = Self::new(
            server.clone(),
            running,
            listen,
            sink.clone(),
            duplicates.clone(),
        );
    }

    /// A listener that a reload has removed finishes under the configuration that had it.
    fn follow_reload(&mut self) {
        let current = self.responder.server.running.load();
        if !Arc::ptr_eq(&current, &self.responder.running)
            && let Some(listen) = current.config.listener(self.listen.binding)
        {
            self.reconfigure(Arc::clone(&current), listen);
        }
    }

    fn handle_datagrams<'a>(&mut self, datagrams: impl Iterator<Item = (&'a [u8], AddressPair)>) {
        self.follow_reload();
        // Each request has a guard of its own. This one keeps the thread alive whatever happens.
        if catch_unwind(AssertUnwindSafe(|| self.serve_datagrams(datagrams))).is_err() {
            // The replies may be half written, but the requests that wait have to go on.
            self.replies = ReplyBatch::default();
            self.finish_batch(Now::read(self.responder.server.clock));
        }
    }

    fn serve_datagrams<'a>(&mut self, datagrams: impl Iterator<Item = (&'a [u8], AddressPair)>) {
        let now = Now::read(self.responder.server.clock);
        let mut packets = SmallVec::<[_; BATCH_SIZE]>::new();
        for (datagram, addresses) in datagrams {
            if let Some(unverified) = self.parse_datagram(datagram, addresses) {
                packets.push(unverified);
            }
        }
        let mut digests = std::mem::take(&mut self.digests);
        let checked = digests.check(packets.iter().map(|unverified| Unchecked {
            packet: unverified.packet,
            secret: self.responder.secret_of(unverified.client),
            vector: unverified.packet.request_vector(),
        }));
        let _batch = Batch::open();
        for (unverified, digests) in packets.iter().zip(checked) {
            if let Err(reason) = self.handle(unverified, *digests, now) {
                let Unverified {
                    packet,
                    addresses,
                    client,
                } = *unverified;
                self.responder
                    .discard(reason, addresses, Some(client), &packet.code());
            }
        }
        self.digests = digests;
        self.finish_batch(now);
    }

    /// Drops it unless it is from a client, well formed, and of a type that the listener takes.
    #[inline]
    fn parse_datagram<'a>(
        &self,
        datagram: &'a [u8],
        addresses: AddressPair,
    ) -> Option<Unverified<'a>> {
        let (responder, service) = (&*self.responder, self.listen.service);
        let client = responder
            .running
            .config
            .clients
            .find_on(&self.listen, addresses.peer.ip().to_canonical());
        let refuse = |counter, reason, detail: &dyn Display| {
            responder.count_drop(usual_kind(service), counter, client);
            responder.discard(reason, addresses, client, detail);
            None
        };
        let Some(client) = client else {
            self.take_from_stranger(datagram, addresses);
            return None;
        };
        match Packet::parse(datagram) {
            Ok(packet) if self.codes.contains(&packet.code()) => Some(Unverified {
                packet,
                addresses,
                client,
            }),
            Ok(packet) => {
                let detail =
                    format_args!("{} on a listener of type {}", packet.code(), service.name());
                refuse(DropCounter::UnknownType, Discard::WrongPort, &detail)
            }
            Err(error) => refuse(DropCounter::Malformed, Discard::Malformed, &error),
        }
    }

    /// A datagram from a dynamic network waits for its sender to be looked up, if it is a request.
    #[cold]
    fn take_from_stranger(&self, datagram: &[u8], addresses: AddressPair) {
        let (responder, listen) = (&self.responder, &self.listen);
        let Responder {
            server, running, ..
        } = &**responder;
        let kind = usual_kind(listen.service);
        let refuse = move |responder: &Responder, detail: &dyn Display| {
            responder.count_drop(kind, DropCounter::UnknownClient, None);
            responder.discard(Discard::UnknownClient, addresses, None, detail);
        };
        let source = unmapped(addresses.peer);
        let is_worth_a_lookup = running
            .config
            .clients
            .dynamic_network_of(listen, source.ip())
            .is_some()
            && Packet::parse(datagram).is_ok_and(|packet| self.codes.contains(&packet.code()));
        let destination = self.destination_of(addresses);
        let lookup = is_worth_a_lookup
            .then(|| client_lookup::look_up(server, running, listen, source, destination));
        let lookup = match lookup.flatten() {
            Some(Ok(lookup)) => lookup,
            Some(Err(cause)) => return refuse(responder, &cause),
            None => return refuse(responder, &""),
        };
        let (responder, listen, datagram) = (responder.clone(), listen.clone(), datagram.to_vec());
        server.runtime.spawn(async move {
            if let Err(cause) = lookup.await {
                return refuse(&responder, &cause);
            }
            let (server, sink) = (responder.server.clone(), responder.sink.clone());
            let (running, duplicates) = (responder.running.clone(), responder.duplicates.clone());
            let mut dispatcher = Self::new(server, running, &listen, sink, duplicates);
            dispatcher.follow_reload();
            let clients = &dispatcher.responder.running.config.clients;
            match (
                clients.find_on(&dispatcher.listen, source.ip()),
                Packet::parse(&datagram),
            ) {
                (Some(client), Ok(packet)) => dispatcher.handle_alone(&Unverified {
                    packet,
                    addresses,
                    client,
                }),
                _ => refuse(&responder, &"its client has gone again"),
            }
        });
    }

    /// For a packet that has missed its batch.
    fn handle_alone(&mut self, unverified: &Unverified) {
        let Unverified {
            packet,
            addresses,
            client,
        } = *unverified;
        let digests = Unchecked {
            packet,
            secret: self.responder.secret_of(client),
            vector: packet.request_vector(),
        }
        .check();
        let (_batch, now) = (Batch::open(), Now::read(self.responder.server.clock));
        if let Err(reason) = self.handle(unverified, digests, now) {
            self.responder
                .discard(reason, addresses, Some(client), &packet.code());
        }
        self.finish_batch(now);
    }

    /// An error says why the packet failed verification, and is for the caller to log.
    pub(super) fn handle(
        &mut self,
        unverified: &Unverified,
        digests: Digests,
        now: Now,
    ) -> Result<(), Discard> {
        let request = self.verify(unverified, digests, now).inspect_err(|_| {
            self.count_drop(
                unverified.packet.code(),
                unverified.client,
                DropCounter::Dropped,
            );
        })?;
        if catch_unwind(AssertUnwindSafe(|| self.serve(&request, now))).is_err() {
            self.responder
                .give_up(&request.recipient, Discard::Panicked, &"");
        }
        Ok(())
    }

    /// Sends the replies, and leaves the requests that wait to a task.
    pub(super) fn finish_batch(&mut self, now: Now) {
        let Responder {
            server, running, ..
        } = &*self.responder;
        self.replies.send(&self.responder, now.instant);
        let decided = std::mem::take(&mut self.decided);
        if running.observer.is_some() {
            let latency = (server.clock.instant)() - now.instant;
            server.counters.add_latencies(decided, latency);
        }
        if let Some(waiting) = self.waiting.take() {
            spawn_when_woken(&server.runtime, waiting.run());
        }
    }

    #[inline]
    fn verify<'a>(
        &self,
        unverified: &Unverified<'a>,
        digests: Digests,
        now: Now,
    ) -> Result<Verified<'a>, Discard> {
        let Unverified {
            packet,
            addresses,
            client,
        } = *unverified;
        let code = packet.code();
        if !digests.authenticator_matches {
            return Err(Discard::WrongAuthenticator);
        }
        let signed = match digests.signature {
            Signature::Wrong => return Err(Discard::WrongSignature),
            signature => signature == Signature::Valid,
        };
        // RFC 5997 section 2 and RFC 3579 section 3.1.
        if !signed && (code == PacketCode::STATUS_SERVER || packet.has_eap_message()) {
            return Err(Discard::SignatureMandatory);
        }
        // Nobody can add to a packet where the transport protects it.
        if code == PacketCode::ACCESS_REQUEST && self.responder.fixed_secret.is_none() {
            let running = &*self.responder.running;
            let (client, forgery_settings) = (
                running.config.clients.get(client),
                &running.forgery_settings[client.0],
            );
            guard_against_forgery(&packet, signed, client, forgery_settings)?;
        }
        if code.changes_authorization() && !packet.is_current(now.time.as_second()) {
            return Err(Discard::StaleTimestamp);
        }
        let recipient = Recipient {
            exchange: Exchange::new(&packet, addresses),
            client,
            request_was_signed: signed,
        };
        Ok(Verified { packet, recipient })
    }

    fn serve(&mut self, request: &Verified, now: Now) {
        let (recipient, code) = (&request.recipient, request.packet.code());
        let duplicates = &self.responder.duplicates;
        let seen = duplicates.begin(&recipient.exchange, now.instant, &mut self.replies.draft);
        if seen != Seen::Never {
            self.answer_duplicate(recipient, seen);
        } else if code == PacketCode::STATUS_SERVER {
            self.answer_status(request, now);
        } else if !self.codes.contains(&code) {
            self.refuse_change(request, now);
        } else {
            self.run(request, now);
        }
    }

    #[inline]
    fn run(&mut self, request: &Verified, now: Now) {
        let (recipient, code) = (&request.recipient, request.packet.code());
        let Responder {
            server, running, ..
        } = &*self.responder;
        let pending = server.counters.pending.count(Class::of(code));
        let is_full = pending >= running.config.settings.max_requests;
        // Many logins never wait, so a backlog of those that do must not cost them anything.
        if is_full && code != PacketCode::ACCESS_REQUEST {
            return self.shed(recipient);
        }
        let (mut job, memory) = self.begin_job(request, now);
        if is_full {
            job.request.forbid_waiting();
        }
        let mut future = match memory {
            Some(mut future) => {
                future.set(job.run_owned());
                future
            }
            None => JobFuture::new(job.run_owned()),
        };
        // If it has to wait, its batch polls it again, with a waker that works.
        match future.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready((mut job, verdict)) => {
                self.answer(recipient, &mut job, verdict, now);
                self.decided.add(code);
                self.idle_jobs.push((job, future));
            }
            Poll::Pending if is_full => self.shed(recipient),
            Poll::Pending => self.waiting(now).add_running(*recipient, future),
        }
    }

    fn begin_job(&mut self, verified: &Verified, now: Now) -> (Box<Job>, Option<JobFuture>) {
        let Verified { packet, recipient } = verified;
        let (responder, addresses) = (&*self.responder, recipient.exchange.addresses());
        let arrival = Arrival {
            kind: Kind::of(packet.code()),
            client: recipient.client,
            site: self.listen.site,
            source: unmapped(addresses.peer),
            destination: self.destination_of(addresses),
            now,
        };
        if self.idle_jobs.is_empty() {
            self.pool.collect_into(&mut self.idle_jobs);
        }
        let (mut job, memory) = match self.idle_jobs.pop() {
            Some((job, future)) => (job, Some(future)),
            None => {
                let mut job = Job::new(responder.server.clone(), responder.running.clone());
                job.request.lists.request.reserve(USUAL_ATTRIBUTE_COUNT);
                (Box::new(job), None)
            }
        };
        let encoding = Encoding {
            dictionary: &responder.running.config.pipeline.dictionary,
            secret: responder.secret_of(recipient.client),
            vector: packet.request_vector(),
        };
        job.begin(&arrival, |request| decode(packet, encoding, request));
        (job, memory)
    }

    #[inline]
    fn destination_of(&self, addresses: AddressPair) -> SocketAddr {
        let bound = self.listen.binding.address;
        unmapped(SocketAddr::new(
            addresses.local.unwrap_or(bound.ip()),
            bound.port(),
        ))
    }

    #[inline]
    fn answer(&mut self, recipient: &Recipient, job: &mut Job, verdict: Verdict, now: Now) {
        if let Some(delay) = self
            .replies
            .answer(&self.responder, recipient, job, verdict)
        {
            let reject = self.replies.draft.clone();
            self.waiting(now).add_delayed(*recipient, reject, delay);
        }
    }

    /// The draft holds the earlier reply, if there was one.
    fn answer_duplicate(&mut self, recipient: &Recipient, seen: Seen) {
        let (addresses, client) = (recipient.exchange.addresses(), Some(recipient.client));
        self.count_drop(
            recipient.exchange.code(),
            recipient.client,
            DropCounter::Duplicate,
        );
        if seen == Seen::StillWorking {
            self.responder
                .discard(Discard::StillWorking, addresses, client, &"");
        } else if self.replies.draft.is_empty() {
            let detail = "a copy of a login that got no reply";
            self.responder
                .discard(Discard::Unanswered, addresses, client, &detail);
        } else {
            self.replies.add_copy(addresses);
        }
    }

    /// No module sees Status-Server, and the log does not tell of it.
    fn answer_status(&mut self, request: &Verified, now: Now) {
        let (mut job, _) = self.begin_job(request, now);
        let (responder, recipient) = (&*self.responder, &request.recipient);
        let lists = &mut job.request.lists;
        let only_of = (self.listen.service != Service::Status).then_some(recipient.client);
        let statistics = statistics::answer(
            &lists.request,
            only_of,
            &responder.server,
            &responder.running,
        );
        lists.reply.extend(statistics);
        let code = self.listen.service.status_reply();
        let mut verdict = Verdict::new(Some(code), Reason::plain("the server is up"));
        self.replies
            .write_draft(responder, recipient, &mut job.request, &mut verdict);
        job.count(&verdict);
        if verdict.reply.is_some() {
            self.replies.add_draft(recipient);
        } else {
            responder
                .duplicates
                .finish(&recipient.exchange, None, now.instant);
        }
    }

    /// RFC 6614 section 2.5: on a connection, a CoA or Disconnect that the listener does not take
    /// is answered all the same.
    fn refuse_change(&mut self, request: &Verified, now: Now) {
        let (mut job, _) = self.begin_job(request, now);
        let cause = Pair::integer(known::ERROR_CAUSE, UNSUPPORTED_EXTENSION);
        job.request.lists.reply.push(cause);
        let reason = Reason::plain("the listener does not take this type of request");
        let verdict = Verdict::new(Some(nak_for(request.packet.code())), reason);
        self.answer(&request.recipient, &mut job, verdict, now);
    }

    /// Nothing has been used up, so the client's next try may run.
    fn shed(&self, recipient: &Recipient) {
        let (responder, exchange) = (&self.responder, &recipient.exchange);
        let limit = responder.running.config.settings.max_requests;
        responder.duplicates.forget(exchange);
        self.count_drop(exchange.code(), recipient.client, DropCounter::Dropped);
        let detail = format_args!("{limit} requests are waiting, as many as max_requests allows");
        responder.discard(
            Discard::Overloaded,
            exchange.addresses(),
            Some(recipient.client),
            &detail,
        );
    }

    fn waiting(&mut self, now: Now) -> &WaitingBatch {
        let new = || WaitingBatch::new(self.responder.clone(), self.pool.clone(), now.instant);
        self.waiting.get_or_insert_with(new)
    }

    fn count_drop(&self, code: PacketCode, client: ClientId, counter: DropCounter) {
        self.responder
            .count_drop(Kind::of(code), counter, Some(client));
    }
}

/// What a packet counts as, if it cannot say so itself.
fn usual_kind(service: Service) -> Kind {
    match service {
        Service::Acct => Kind::Acct,
        Service::Coa => Kind::Coa,
        Service::Status => Kind::Status,
        _ => Kind::Auth,
    }
}

#[inline]
fn decode(packet: &Packet, encoding: Encoding, request: &mut Request) {
    request.code = packet.code();
    request.identifier = packet.identifier();
    request.authenticator = *packet.authenticator();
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
}

/// The defences against CVE-2024-3596, in which an attacker adds a Proxy-State to an unsigned
/// request so that the reject's authenticator also fits an accept.
fn guard_against_forgery(
    packet: &Packet,
    signed: bool,
    client: &Client,
    forgery_settings: &ForgerySettings,
) -> Result<(), Discard> {
    let setting = &forgery_settings.require_message_authenticator;
    let required = match setting.get() {
        Some(required) => Some(*required),
        // EAP is always signed, so it says nothing about the device's other requests.
        None if packet.has_eap_message() => None,
        None => learn(client, "require_message_authenticator", setting, signed),
    };
    match required {
        Some(true) if !signed => return Err(Discard::SignatureRequired),
        Some(false) => {}
        _ => return Ok(()),
    }
    let is_risky = packet.has_proxy_state() && !signed;
    let setting = &forgery_settings.limit_proxy_state;
    let limited = match setting.get() {
        Some(limited) => Some(*limited),
        None => learn(client, "limit_proxy_state", setting, !is_risky),
    };
    match limited {
        Some(true) if is_risky => Err(Discard::UnsignedProxyState),
        _ => Ok(()),
    }
}

/// Fixes an `"auto"` setting. A network is never tightened: one updated device in it would lock
/// out the others.
fn learn(client: &Client, setting: &str, learned: &OnceLock<bool>, value: bool) -> Option<bool> {
    if value && !client.is_single_host() {
        return None;
    }
    Some(*learned.get_or_init(|| {
        let name = &client.name;
        if value {
            tracing::info!("client {name}: {setting} is true from now on, judging by its requests");
        } else {
            tracing::warn!(
                "client {name}: {setting} is false from now on, because it sends requests without \
                 Message-Authenticator; update the device (CVE-2024-3596)"
            );
        }
        value
    }))
}
