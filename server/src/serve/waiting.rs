//! The end of a request that could not be finished on the thread that received it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use radgate_pipeline::flow::Verdict;

use super::duplicates::Exchange;
use super::job::{Delivery, Job};
use super::listener::Listener;
use super::occupancy::Class;
use super::{Discard, discard};
use crate::udp;

/// A waiting request's place in the server. However its task ends, by a deadline or a panic too,
/// dropping this gives the place back.
pub(super) struct Ticket {
    listener: Arc<Listener>,
    exchange: Exchange,
    class: Class,
    answered: bool,
}

impl Ticket {
    pub(super) fn new(listener: Arc<Listener>, exchange: Exchange, class: Class) -> Self {
        listener.server.occupancy.enter(class);
        Self {
            listener,
            exchange,
            class,
            answered: false,
        }
    }

    pub(super) async fn see_through(
        mut self,
        running: impl Future<Output = (Box<Job>, Verdict)>,
        patience: Duration,
    ) {
        let Ok((job, verdict)) = tokio::time::timeout(patience, running).await else {
            return self.discard(
                Discard::Deadline,
                &format_args!("no answer after {patience:?}"),
            );
        };
        let mut reply = Vec::with_capacity(128);
        let delivery = job.conclude(verdict, &mut reply);
        let room = job.config.settings.max_requests;
        drop(job);
        match delivery {
            Delivery::Now => self.send(&reply),
            Delivery::After(delay) => self.send_later(reply, delay, room).await,
            Delivery::Never => {}
        }
    }

    /// Holds a reject back, unless `room` others are being held already.
    pub(super) async fn send_later(mut self, reply: Vec<u8>, delay: Duration, room: usize) {
        let occupancy = &self.listener.server.occupancy;
        occupancy.enter(Class::DelayedReject);
        occupancy.leave(std::mem::replace(&mut self.class, Class::DelayedReject));
        if occupancy.count(Class::DelayedReject) > room {
            return self.discard(Discard::Overloaded, &"too many rejects are being delayed");
        }
        tokio::time::sleep(delay).await;
        self.send(&reply);
    }

    fn send(&mut self, reply: &[u8]) {
        self.answered = true;
        let Listener {
            duplicates, socket, ..
        } = &*self.listener;
        if !duplicates.finish(&self.exchange, Some(reply), Instant::now()) {
            self.discard(Discard::Superseded, &"");
        } else if let Err(error) = udp::send_one(socket, reply, self.exchange.ends()) {
            self.discard(Discard::SendFailed, &error);
        }
    }

    fn discard(&self, reason: Discard, detail: &dyn std::fmt::Display) {
        let source = udp::unmapped(self.exchange.ends().peer);
        let clients = &self.listener.server.config.load().clients;
        let name = clients
            .find(source.ip())
            .map_or("", |client| &clients.get(client).name);
        discard(reason, source, name, detail);
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if !self.answered {
            self.listener
                .duplicates
                .finish(&self.exchange, None, Instant::now());
        }
        if std::thread::panicking() {
            self.discard(Discard::Panicked, &"");
        }
        self.listener.server.occupancy.leave(self.class);
    }
}
