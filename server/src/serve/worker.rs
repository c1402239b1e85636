//! One thread's loop: receive a batch, run each request as far as it goes, send a batch.

use std::fmt::Display;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use radgate_pipeline::BoxFuture;
use radgate_pipeline::flow::Verdict;
use radgate_radius::{Packet, PacketCode};
use tokio_util::sync::ReusableBoxFuture;

use super::admission::{Admitted, admit};
use super::duplicates::{Exchange, Seen};
use super::job::{Arrival, Delivery, Job};
use super::listener::Listener;
use super::occupancy::Class;
use super::waiting::Ticket;
use super::{Discard, discard};
use crate::config::{ClientId, Config, Listen};
use crate::udp::{self, BATCH_SIZE, Ends, Receiver, Sender};

/// How long a dismissed worker goes on with what its socket has already taken in.
const DRAINING_TIME: Duration = Duration::from_millis(250);

pub(super) struct Worker {
    listener: Arc<Listener>,
    listen: Listen,
    config: Arc<Config>,
    /// The memory of the last request that did not wait, for the next one.
    spare_job: Option<Box<Job>>,
    spare_future: Option<ReusableBoxFuture<'static, (Box<Job>, Verdict)>>,
    replies: Vec<(Vec<u8>, Ends)>,
    reply_count: usize,
    /// The requests of this batch that have to wait.
    tasks: Vec<BoxFuture<'static, ()>>,
}

/// One reading of each clock serves a whole batch.
#[derive(Clone, Copy)]
struct Now {
    instant: Instant,
    time: Timestamp,
}

impl Worker {
    pub(super) fn new(listener: Arc<Listener>, listen: Listen, config: Arc<Config>) -> Self {
        let ends = Ends {
            peer: listener.binding.address,
            local: None,
        };
        Self {
            listener,
            listen,
            config,
            spare_job: None,
            spare_future: None,
            replies: vec![(Vec::new(), ends); BATCH_SIZE],
            reply_count: 0,
            tasks: Vec::new(),
        }
    }

    pub(super) fn run(mut self, number: usize) {
        let listener = self.listener.clone();
        // A module's first step may set a timer, which needs the runtime at hand.
        let _runtime = listener.server.runtime.enter();
        let address = listener.binding.address;
        let (mut receiver, mut sender) = (Receiver::new(address), Sender::new(address));
        let mut dismissed_at = None;
        loop {
            if let Err(error) = receiver.receive(&listener.socket) {
                log::error!("cannot receive on {address}: {error}");
                std::thread::sleep(Duration::from_millis(100));
            }
            self.follow_reloads();
            let now = Now {
                instant: Instant::now(),
                time: Timestamp::now(),
            };
            let received = receiver.datagrams().len();
            if received == 0 {
                listener.duplicates.expire(now.instant);
            }
            for (datagram, ends) in receiver.datagrams() {
                self.handle(datagram, ends, now);
            }
            let replies = &self.replies[..std::mem::take(&mut self.reply_count)];
            sender.send(&listener.socket, replies, |ends, error| {
                discard(Discard::SendFailed, udp::unmapped(ends.peer), "", &error);
            });
            self.hand_over_tasks();

            if !listener.wants_worker(number) {
                let since = *dismissed_at.get_or_insert(now.instant);
                if received < BATCH_SIZE || now.instant - since > DRAINING_TIME {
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

    fn handle(&mut self, datagram: &[u8], ends: Ends, now: Now) {
        let source = udp::unmapped(ends.peer);
        let Some(client) = self.config.clients.find(source.ip()) else {
            return discard(Discard::UnknownClient, source, "", &"");
        };
        let Some(admitted) = self.admit(datagram, source, client, now) else {
            return;
        };
        let bound = self.listener.binding.address;
        let arrival = Arrival {
            client,
            site: self.listen.site,
            source,
            destination: udp::unmapped(SocketAddr::new(
                ends.local.unwrap_or(bound.ip()),
                bound.port(),
            )),
            time: now.time,
        };
        let exchange = Exchange::new(admitted.packet(), ends);
        let served = catch_unwind(AssertUnwindSafe(|| match exchange.code() {
            PacketCode::STATUS_SERVER => self.answer_status(&admitted, &arrival, ends),
            _ => self.serve(&admitted, &arrival, exchange, now),
        }));
        if served.is_err() {
            self.listener
                .duplicates
                .finish(&exchange, None, now.instant);
            self.discard(Discard::Panicked, &arrival, &"");
        }
    }

    fn admit<'a>(
        &self,
        datagram: &'a [u8],
        source: SocketAddr,
        client: ClientId,
        now: Now,
    ) -> Option<Admitted<'a>> {
        let client = self.config.clients.get(client);
        let refuse = |reason, detail: &dyn Display| discard(reason, source, &client.name, detail);
        let packet = Packet::parse(datagram)
            .map_err(|error| refuse(Discard::Malformed, &error))
            .ok()?;
        let (code, service) = (packet.code(), self.listen.service);
        if !service.takes(code) {
            refuse(
                Discard::WrongPort,
                &format_args!("{code} on a listener of type {}", service.name()),
            );
            return None;
        }
        admit(packet, client, now.time)
            .map_err(|reason| refuse(reason, &code))
            .ok()
    }

    fn answer_status(&mut self, admitted: &Admitted, arrival: &Arrival, ends: Ends) {
        let job = self.job_for(admitted, arrival);
        if job.answer_status(
            self.listen.service.status_reply(),
            &mut self.replies[self.reply_count].0,
        ) {
            self.queue_reply(ends);
        }
        self.spare_job = Some(job);
    }

    fn serve(&mut self, admitted: &Admitted, arrival: &Arrival, exchange: Exchange, now: Now) {
        let reply = &mut self.replies[self.reply_count].0;
        match self
            .listener
            .duplicates
            .begin(&exchange, now.instant, reply)
        {
            Seen::Never => {}
            Seen::StillWorking => return self.discard(Discard::StillWorking, arrival, &""),
            Seen::Finished if reply.is_empty() => return,
            Seen::Finished => return self.queue_reply(exchange.ends()),
        }
        let class = Class::of(exchange.code());
        let settings = &self.config.settings;
        let (room, patience) = (settings.max_requests, settings.max_request_time);
        if self.listener.server.occupancy.count(class) >= room {
            self.listener.duplicates.forget(&exchange);
            return self.discard(
                Discard::Overloaded,
                arrival,
                &format_args!("{room} requests are waiting"),
            );
        }

        let running = self.job_for(admitted, arrival).run();
        let mut future = match self.spare_future.take() {
            Some(mut spare) => {
                spare.set(running);
                spare
            }
            None => ReusableBoxFuture::new(running),
        };
        // If it has to wait, its task polls it again at once, with a waker that works.
        let Poll::Ready((job, verdict)) = future.poll(&mut Context::from_waker(Waker::noop()))
        else {
            let ticket = Ticket::new(self.listener.clone(), exchange, class);
            return self
                .tasks
                .push(Box::pin(ticket.see_through(future, patience)));
        };
        let reply = &mut self.replies[self.reply_count].0;
        match job.conclude(verdict, reply) {
            Delivery::Now => {
                self.listener
                    .duplicates
                    .finish(&exchange, Some(reply), now.instant);
                self.queue_reply(exchange.ends());
            }
            Delivery::After(delay) => {
                let ticket = Ticket::new(self.listener.clone(), exchange, Class::DelayedReject);
                self.tasks
                    .push(Box::pin(ticket.send_later(reply.clone(), delay, room)));
            }
            Delivery::Never => drop(
                self.listener
                    .duplicates
                    .finish(&exchange, None, now.instant),
            ),
        }
        (self.spare_job, self.spare_future) = (Some(job), Some(future));
    }

    fn job_for(&mut self, admitted: &Admitted, arrival: &Arrival) -> Box<Job> {
        let mut job = (self.spare_job.take()).unwrap_or_else(|| Job::new(self.config.clone()));
        job.load(admitted, arrival, self.listener.server.traces_everything);
        job
    }

    /// Takes the buffer that was just written into the batch.
    fn queue_reply(&mut self, ends: Ends) {
        self.replies[self.reply_count].1 = ends;
        self.reply_count += 1;
    }

    /// As one task that starts the others, so that the runtime is woken once for the batch.
    fn hand_over_tasks(&mut self) {
        if !self.tasks.is_empty() {
            let tasks = std::mem::take(&mut self.tasks);
            tokio::spawn(async { tasks.into_iter().for_each(|task| drop(tokio::spawn(task))) });
        }
    }

    fn discard(&self, reason: Discard, arrival: &Arrival, detail: &dyn Display) {
        discard(
            reason,
            arrival.source,
            &self.config.clients.get(arrival.client).name,
            detail,
        );
    }
}
