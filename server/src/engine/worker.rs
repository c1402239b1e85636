//! One thread's loop: receive a batch, run each request as far as it goes, send a batch.

use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use radgate_pipeline::batch::Batch;
use radgate_radius::{DigestBatch, Packet, Unchecked};
use smallvec::SmallVec;

use super::dispatcher::{Candidate, Dispatcher, Now};
use super::listener::Listener;
use super::{Discard, discard};
use crate::config::{Config, Listen, Service};
use crate::net::udp::{self, BATCH_SIZE, Ends, IDLE_WAKEUP, Receiver};
use crate::telemetry::counts::{self, DropCounter, Kind};

/// How long a dismissed worker goes on with what its socket has already taken in.
const DRAINING_TIME: Duration = Duration::from_millis(250);

/// Before a batch that is likely to take this long, a worker leaves the socket to another. For a
/// shorter one, waking that other costs more than it gains.
const LONG_BATCH: Duration = Duration::from_micros(200);

pub(super) struct Worker {
    listener: Arc<Listener>,
    dispatcher: Dispatcher<Listener>,
}

impl Worker {
    pub(super) fn new(listener: Arc<Listener>, listen: Listen, config: Arc<Config>) -> Self {
        Self {
            dispatcher: Dispatcher::new(listener.clone(), listen, config),
            listener,
        }
    }

    pub(super) fn run(mut self, number: usize) {
        let listener = self.listener.clone();
        // A module's first step may set a timer, which needs the runtime at hand.
        let _runtime = listener.server.runtime.enter();
        let address = listener.binding.address;
        let (mut receiver, mut digests) = (Receiver::new(address.ip()), DigestBatch::default());
        let mut dismissed_at = None;
        let mut turn = None;
        let mut time_for_each = Duration::ZERO;
        loop {
            turn = turn.or_else(|| listener.reading_turn.try_lock_for(IDLE_WAKEUP));
            if turn.is_none() {
                if !listener.wants_worker(number) {
                    return;
                }
                self.follow_reloads();
                continue;
            }
            listener.let_senders_finish();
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
            let count = receiver.datagrams().len() as u32;
            if time_for_each * count >= LONG_BATCH {
                turn = None;
            }
            self.follow_reloads();
            let now = Now::read();
            // Each request has a guard of its own. This one keeps the thread alive whatever happens.
            if catch_unwind(AssertUnwindSafe(|| {
                self.serve_batch(&receiver, &mut digests, now);
            }))
            .is_err()
            {
                self.dispatcher.drop_replies();
            }
            if count > 0 {
                time_for_each = now.instant.elapsed() / count;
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
        if Arc::ptr_eq(&current, &self.dispatcher.config) {
            return;
        }
        if let Some(listen) = current.listener(self.listener.binding) {
            self.dispatcher
                .reconfigure(listen.clone(), Arc::clone(&current));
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
            secret: &self.dispatcher.config.clients.get(candidate.client).secret,
            vector: candidate.packet.request_vector(),
        }));
        let batch = Batch::open();
        for (candidate, digests) in candidates.iter().zip(checked) {
            if let Err(reason) = self.dispatcher.handle(candidate, *digests, now) {
                let Candidate {
                    packet,
                    ends,
                    client,
                } = *candidate;
                self.dispatcher
                    .discard(reason, ends, client, &packet.code());
            }
        }
        self.dispatcher.finish_batch(now);
        drop(batch);
    }

    /// Drops what is not worth a digest.
    #[inline]
    fn screen<'a>(&self, datagram: &'a [u8], ends: Ends) -> Option<Candidate<'a>> {
        let dispatcher = &self.dispatcher;
        let count = |mishap| match dispatcher.listen.service {
            Service::Acct => counts::mishap(Kind::Acct, mishap),
            Service::Coa => counts::mishap(Kind::Coa, mishap),
            _ => counts::mishap(Kind::Auth, mishap),
        };
        let Some(client) = dispatcher
            .config
            .clients
            .find(ends.peer.ip().to_canonical())
        else {
            count(DropCounter::UnknownClient);
            discard(Discard::UnknownClient, udp::unmapped(ends.peer), "", &"");
            return None;
        };
        let service = dispatcher.listen.service;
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
                count(DropCounter::UnknownType);
                dispatcher.discard(Discard::WrongPort, ends, client, &detail);
            }
            Err(error) => {
                count(DropCounter::Malformed);
                dispatcher.discard(Discard::Malformed, ends, client, &error);
            }
        }
        None
    }
}
