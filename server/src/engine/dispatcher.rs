//! Runs each request of a batch as far as it goes without waiting, whatever transport brought it.

use std::fmt::Display;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use jiff::Timestamp;
use radgate_radius::{Digests, Packet, PacketCode};

use super::admission::{Admitted, admit};
use super::duplicates::{Exchange, Seen};
use super::inlet::ReplySink;
use super::job::{Arrival, Delivery, Job};
use super::lazy_task::spawn_when_woken;
use super::occupancy::Class;
use super::outbox::Outbox;
use super::spares::{JobPool, Spare};
use super::waiting::{Group, Running};
use super::{Discard, discard};
use crate::config::{ClientId, Config, Listen};
use crate::net::stream::Transport;
use crate::net::udp::{self, BATCH_SIZE, Ends};
use crate::telemetry::counts::{self, DropCounter, Kind, LatencyBatch};

pub(super) struct Dispatcher<I> {
    inlet: Arc<I>,
    pub(super) listen: Listen,
    pub(super) config: Arc<Config>,
    at_hand: Vec<Spare>,
    spares: Arc<JobPool>,
    outbox: Outbox,
    /// The requests of this batch that were decided at once.
    decided: LatencyBatch,
    /// The requests of this batch that have to wait.
    waiting: Option<Group<I>>,
}

/// A well-formed packet from a known client, not yet authenticated.
pub(super) struct Candidate<'a> {
    pub(super) packet: Packet<'a>,
    pub(super) ends: Ends,
    pub(super) client: ClientId,
}

/// One reading of each clock serves a whole batch.
#[derive(Clone, Copy)]
pub(super) struct Now {
    pub(super) instant: Instant,
    time: Timestamp,
}

impl Now {
    pub(super) fn read() -> Self {
        Self {
            instant: Instant::now(),
            time: Timestamp::now(),
        }
    }
}

impl<I: ReplySink> Dispatcher<I> {
    pub(super) fn new(inlet: Arc<I>, listen: Listen, config: Arc<Config>) -> Self {
        Self {
            at_hand: Vec::new(),
            spares: new_spares(inlet.transport()),
            inlet,
            listen,
            config,
            outbox: Outbox::default(),
            decided: LatencyBatch::default(),
            waiting: None,
        }
    }

    /// Only between batches.
    pub(super) fn reconfigure(&mut self, listen: Listen, config: Arc<Config>) {
        self.listen = listen;
        self.config = config;
        // A job belongs to one configuration.
        self.at_hand.clear();
        self.spares = new_spares(self.inlet.transport());
    }

    /// Sends the replies, and lets the requests that wait go their own way.
    pub(super) fn finish_batch(&mut self, now: Now) {
        self.outbox.flush(&*self.inlet, &self.config, now.instant);
        let decided = std::mem::take(&mut self.decided);
        if self.config.watch.is_some() {
            decided.took(now.instant.elapsed());
        }
        if let Some(group) = self.waiting.take() {
            spawn_when_woken(&self.inlet.server().runtime, group.see_through());
        }
    }

    /// After a panic, they may be half written.
    pub(super) fn drop_replies(&mut self) {
        self.outbox = Outbox::default();
    }

    /// An error says why the packet was not admitted, and is for the caller to log.
    pub(super) fn handle(
        &mut self,
        candidate: &Candidate,
        digests: Digests,
        now: Now,
    ) -> Result<(), Discard> {
        let Candidate {
            packet,
            ends,
            client,
        } = *candidate;
        let transport = self.inlet.transport();
        let admitted = admit(
            packet,
            digests,
            self.config.clients.get(client),
            transport,
            now.time,
        )
        .inspect_err(|_| counts::mishap(Kind::of(packet.code()), DropCounter::Dropped))?;
        let exchange = Exchange::new(&packet, ends);
        let served = catch_unwind(AssertUnwindSafe(|| {
            self.serve(&admitted, exchange, client, now);
        }));
        if served.is_err() {
            self.inlet.duplicates().finish(&exchange, None, now.instant);
            self.discard(Discard::Panicked, ends, client, &"");
        }
        Ok(())
    }

    fn serve(&mut self, admitted: &Admitted, exchange: Exchange, client: ClientId, now: Now) {
        let ends = exchange.ends();
        let seen = self
            .inlet
            .duplicates()
            .begin(&exchange, now.instant, &mut self.outbox.draft);
        if !matches!(seen, Seen::Never) {
            counts::mishap(Kind::of(exchange.code()), DropCounter::Duplicate);
        }
        match seen {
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
            let (mut job, _) = self.job_for(admitted, ends, client, now);
            let delivery = job.answer_status(
                self.listen.service.status_reply(),
                self.inlet.server(),
                &mut self.outbox.draft,
            );
            return self.deliver(delivery, exchange, client, now);
        }
        if exchange.code().changes_authorization() && !self.listen.service.takes(exchange.code()) {
            let (mut job, _) = self.job_for(admitted, ends, client, now);
            let delivery = job.refuse_change(&mut self.outbox.draft);
            return self.deliver(delivery, exchange, client, now);
        }
        // Many logins never wait, so a pile of those that do must not cost them anything.
        let class = Class::of(exchange.code());
        let is_full =
            self.inlet.server().occupancy.count(class) >= self.config.settings.max_requests;
        if is_full && exchange.code() != PacketCode::ACCESS_REQUEST {
            return self.turn_away(exchange, client);
        }
        let (mut job, room) = self.job_for(admitted, ends, client, now);
        if is_full {
            job.forbid_waiting();
        }
        let mut future = match room {
            Some(mut future) => {
                future.set(job.run());
                future
            }
            None => Running::new(job.run()),
        };
        // If it has to wait, its group polls it again, with a waker that works.
        let Poll::Ready((mut job, verdict)) = future.poll(&mut Context::from_waker(Waker::noop()))
        else {
            if is_full {
                return self.turn_away(exchange, client);
            }
            return self.group(now).add_running(exchange, client, future);
        };
        let delivery = job.conclude(verdict, &mut self.outbox.draft);
        self.deliver(delivery, exchange, client, now);
        self.decided.add(exchange.code());
        self.at_hand.push((job, future));
    }

    fn turn_away(&self, exchange: Exchange, client: ClientId) {
        let room = self.config.settings.max_requests;
        self.inlet.duplicates().forget(&exchange);
        counts::mishap(Kind::of(exchange.code()), DropCounter::Dropped);
        let detail = format_args!("{room} requests are waiting, as many as max_requests allows");
        self.discard(Discard::Overloaded, exchange.ends(), client, &detail);
    }

    #[inline]
    fn deliver(&mut self, delivery: Delivery, exchange: Exchange, client: ClientId, now: Now) {
        match delivery {
            Delivery::Now => self.outbox.post(exchange, client),
            Delivery::After(delay) => {
                let reject = self.outbox.draft.clone();
                self.group(now).add_delayed(exchange, client, reject, delay);
            }
            Delivery::Never => drop(self.inlet.duplicates().finish(&exchange, None, now.instant)),
            Delivery::NotThisTime => self.inlet.duplicates().forget(&exchange),
        }
    }

    fn job_for(
        &mut self,
        admitted: &Admitted,
        ends: Ends,
        client: ClientId,
        now: Now,
    ) -> (Box<Job>, Option<Running>) {
        let bound = self.listen.binding.address;
        let arrival = Arrival {
            client,
            site: self.listen.site,
            transport: self.inlet.transport(),
            source: udp::unmapped(ends.peer),
            destination: udp::unmapped(SocketAddr::new(
                ends.local.unwrap_or(bound.ip()),
                bound.port(),
            )),
            time: now.time,
            deadline: now.instant + self.config.settings.max_request_time,
        };
        if self.at_hand.is_empty() {
            self.spares.collect_into(&mut self.at_hand);
        }
        let (mut job, room) = match self.at_hand.pop() {
            Some((job, future)) => (job, Some(future)),
            None => (Job::new(self.config.clone()), None),
        };
        job.load(admitted, &arrival, self.inlet.server().traces_everything);
        (job, room)
    }

    fn group(&mut self, now: Now) -> &Group<I> {
        self.waiting.get_or_insert_with(|| {
            Group::new(
                self.inlet.clone(),
                self.config.clone(),
                self.spares.clone(),
                now.instant,
            )
        })
    }

    pub(super) fn discard(
        &self,
        reason: Discard,
        ends: Ends,
        client: ClientId,
        detail: &dyn Display,
    ) {
        discard(
            reason,
            udp::unmapped(ends.peer),
            &self.config.clients.get(client).name,
            detail,
        );
    }
}

/// There may be thousands of connections, so each keeps little.
fn new_spares(transport: Transport) -> Arc<JobPool> {
    Arc::new(JobPool::new(match transport {
        Transport::Udp => 4 * BATCH_SIZE,
        Transport::Tcp | Transport::Tls => 4,
    }))
}
