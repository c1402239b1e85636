//! One thread's loop: receive a batch, run each request as far as it goes, send a batch.

use std::fmt::Display;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use radgate_pipeline::batch::Batch;
use radgate_radius::{DigestBatch, Digests, Packet, PacketCode, Unchecked};
use smallvec::SmallVec;

use super::admission::{Admitted, admit};
use super::duplicates::{Exchange, Seen};
use super::job::{Arrival, Delivery, Job};
use super::lazy_task::spawn_when_woken;
use super::listener::Listener;
use super::occupancy::Class;
use super::outbox::Outbox;
use super::waiting::{Group, Running};
use super::{Discard, discard};
use crate::config::{ClientId, Config, Listen};
use crate::udp::{self, BATCH_SIZE, Ends, Receiver};

/// How long a dismissed worker goes on with what its socket has already taken in.
const DRAINING_TIME: Duration = Duration::from_millis(250);

pub(super) struct Worker {
    listener: Arc<Listener>,
    listen: Listen,
    config: Arc<Config>,
    /// The memory of the last request that did not wait, for the next one.
    spare_job: Option<Box<Job>>,
    spare_future: Option<Running>,
    outbox: Outbox,
    /// The requests of this batch that have to wait.
    waiting: Option<Group>,
}

/// A well-formed packet from a known client, not yet authenticated.
struct Candidate<'a> {
    packet: Packet<'a>,
    ends: Ends,
    client: ClientId,
}

/// One reading of each clock serves a whole batch.
#[derive(Clone, Copy)]
struct Now {
    instant: Instant,
    time: Timestamp,
}

impl Worker {
    pub(super) fn new(listener: Arc<Listener>, listen: Listen, config: Arc<Config>) -> Self {
        Self {
            listener,
            listen,
            config,
            spare_job: None,
            spare_future: None,
            outbox: Outbox::default(),
            waiting: None,
        }
    }

    pub(super) fn run(mut self, number: usize) {
        let listener = self.listener.clone();
        // A module's first step may set a timer, which needs the runtime at hand.
        let _runtime = listener.server.runtime.enter();
        let address = listener.binding.address;
        let (mut receiver, mut digests) = (Receiver::new(address.ip()), DigestBatch::default());
        let mut dismissed_at = None;
        loop {
            match receiver.receive(&listener.socket) {
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    listener.duplicates.expire(Instant::now());
                }
                Err(error) => {
                    log::error!("cannot receive on {address}: {error}");
                    std::thread::sleep(Duration::from_secs(1));
                }
                Ok(()) => {}
            }
            self.follow_reloads();
            let now = Now {
                instant: Instant::now(),
                time: Timestamp::now(),
            };
            // Each request has a guard of its own. This one keeps the thread alive whatever happens.
            if catch_unwind(AssertUnwindSafe(|| {
                self.serve_batch(&receiver, &mut digests, now)
            }))
            .is_err()
            {
                self.outbox = Outbox::default();
            }
            if !listener.wants_worker(number) {
                let since = *dismissed_at.get_or_insert(now.instant);
                if receiver.datagrams().len() < BATCH_SIZE || now.instant - since > DRAINING_TIME {
                    return;
                }
            }
        }
    }

    /// A listener that a reload has removed finishes under the configuration that had it.
    fn follow_reloads(&mut self) {
        let current = self.listener.server.config.load();
        if Arc::ptr_eq(&current, &self.config) {
            return;
        }
        if let Some(listen) = current
            .listeners
            .iter()
            .find(|listen| listen.binding == self.listen.binding)
        {
            self.listen = listen.clone();
            self.config = Arc::clone(&current);
            self.spare_job = None;
        }
    }

    fn serve_batch(&mut self, receiver: &Receiver, digests: &mut DigestBatch, now: Now) {
        let mut candidates = SmallVec::<[_; BATCH_SIZE]>::new();
        for (datagram, ends) in receiver.datagrams() {
            if let Some(candidate) = self.screen(datagram, ends) {
                candidates.push(candidate);
            }
        }
        let checked = digests.check(candidates.iter().map(|candidate| Unchecked {
            packet: candidate.packet,
            secret: &self.config.clients.get(candidate.client).secret,
            vector: candidate.packet.request_vector(),
        }));
        let batch = Batch::open();
        for (candidate, digests) in candidates.iter().zip(checked) {
            self.handle(candidate, *digests, now);
        }
        self.outbox.flush(&self.listener, &self.config, now.instant);
        if let Some(group) = self.waiting.take() {
            spawn_when_woken(&self.listener.server.runtime, group.see_through());
        }
        drop(batch);
    }

    /// Drops what is not worth a digest.
    #[inline]
    fn screen<'a>(&self, datagram: &'a [u8], ends: Ends) -> Option<Candidate<'a>> {
        let Some(client) = self.config.clients.find(ends.peer.ip().to_canonical()) else {
            discard(Discard::UnknownClient, udp::unmapped(ends.peer), "", &"");
            return None;
        };
        let service = self.listen.service;
        match Packet::parse(datagram) {
            Ok(packet) if service.takes(packet.code()) => {
                return Some(Candidate {
                    packet,
                    ends,
                    client,
                });
            }
            Ok(packet) => {
                let detail =
                    format_args!("{} on a listener of type {}", packet.code(), service.name());
                self.discard(Discard::WrongPort, ends, client, &detail);
            }
            Err(error) => self.discard(Discard::Malformed, ends, client, &error),
        }
        None
    }

    fn handle(&mut self, candidate: &Candidate, digests: Digests, now: Now) {
        let Candidate {
            packet,
            ends,
            client,
        } = *candidate;
        let admitted = match admit(packet, digests, self.config.clients.get(client), now.time) {
            Ok(admitted) => admitted,
            Err(reason) => return self.discard(reason, ends, client, &packet.code()),
        };
        let exchange = Exchange::new(&packet, ends);
        let served = catch_unwind(AssertUnwindSafe(|| {
            self.serve(&admitted, exchange, client, now)
        }));
        if served.is_err() {
            self.listener
                .duplicates
                .finish(&exchange, None, now.instant);
            self.discard(Discard::Panicked, ends, client, &"");
        }
    }

    fn serve(&mut self, admitted: &Admitted, exchange: Exchange, client: ClientId, now: Now) {
        let ends = exchange.ends();
        match self
            .listener
            .duplicates
            .begin(&exchange, now.instant, &mut self.outbox.draft)
        {
            Seen::Never => {}
            Seen::StillWorking => return self.discard(Discard::StillWorking, ends, client, &""),
            Seen::Finished if self.outbox.draft.is_empty() => {
                return self.discard(
                    Discard::Unanswered,
                    ends,
                    client,
                    &"a copy of a login that got no reply",
                );
            }
            Seen::Finished => return self.outbox.post_again(exchange),
        }
        if exchange.code() == PacketCode::STATUS_SERVER {
            let mut job = self.job_for(admitted, ends, client, now);
            let delivery =
                job.answer_status(self.listen.service.status_reply(), &mut self.outbox.draft);
            return self.deliver(delivery, exchange, client, now);
        }
        let room = self.config.settings.max_requests;
        if self
            .listener
            .server
            .occupancy
            .count(Class::of(exchange.code()))
            >= room
        {
            self.listener.duplicates.forget(&exchange);
            return self.discard(
                Discard::Overloaded,
                ends,
                client,
                &format_args!("{room} requests are waiting"),
            );
        }

        let running = self.job_for(admitted, ends, client, now).run();
        let mut future = match self.spare_future.take() {
            Some(mut spare) => {
                spare.set(running);
                spare
            }
            None => Running::new(running),
        };
        // If it has to wait, its group polls it again, with a waker that works.
        let Poll::Ready((mut job, verdict)) = future.poll(&mut Context::from_waker(Waker::noop()))
        else {
            return self.group().add_running(exchange, client, future);
        };
        let delivery = job.conclude(verdict, &mut self.outbox.draft);
        self.deliver(delivery, exchange, client, now);
        (self.spare_job, self.spare_future) = (Some(job), Some(future));
    }

    #[inline]
    fn deliver(&mut self, delivery: Delivery, exchange: Exchange, client: ClientId, now: Now) {
        match delivery {
            Delivery::Now => self.outbox.post(exchange, client),
            Delivery::After(delay) => {
                let reject = self.outbox.draft.clone();
                self.group().add_delayed(exchange, client, reject, delay);
            }
            Delivery::Never => drop(
                self.listener
                    .duplicates
                    .finish(&exchange, None, now.instant),
            ),
        }
    }

    fn job_for(&mut self, admitted: &Admitted, ends: Ends, client: ClientId, now: Now) -> Box<Job> {
        let bound = self.listener.binding.address;
        let arrival = Arrival {
            client,
            site: self.listen.site,
            source: udp::unmapped(ends.peer),
            destination: udp::unmapped(SocketAddr::new(
                ends.local.unwrap_or(bound.ip()),
                bound.port(),
            )),
            time: now.time,
        };
        let mut job = self
            .spare_job
            .take()
            .unwrap_or_else(|| Job::new(self.config.clone()));
        job.load(admitted, &arrival, self.listener.server.traces_everything);
        job
    }

    fn group(&mut self) -> &Group {
        self.waiting
            .get_or_insert_with(|| Group::new(self.listener.clone(), self.config.clone()))
    }

    fn discard(&self, reason: Discard, ends: Ends, client: ClientId, detail: &dyn Display) {
        discard(
            reason,
            udp::unmapped(ends.peer),
            &self.config.clients.get(client).name,
            detail,
        );
    }
}
