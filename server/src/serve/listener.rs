use std::io;
use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};

use super::Server;
use super::duplicates::Duplicates;
use super::inlet::Inlet;
use super::outbox::Reply;
use super::worker::Worker;
use crate::config::{Binding, Listen};
use crate::stream::Transport;
use crate::udp;

/// One bound UDP socket. It outlives reloads, and stays open until its last request is answered.
pub(super) struct Listener {
    pub(super) server: Arc<Server>,
    pub(super) binding: Binding,
    pub(super) socket: UdpSocket,
    pub(super) duplicates: Duplicates,
    /// The workers numbered from this up are to stop.
    wanted_workers: AtomicUsize,
}

/// A listener and its threads. They all read the one socket, so one busy NAS can use every core.
pub(super) struct Staffed {
    pub(super) listener: Arc<Listener>,
    threads: Vec<JoinHandle<()>>,
}

impl Listener {
    pub(super) fn wants_worker(&self, number: usize) -> bool {
        number < self.wanted_workers.load(Ordering::Relaxed)
    }
}

impl Inlet for Listener {
    fn server(&self) -> &Server {
        &self.server
    }

    fn transport(&self) -> Transport {
        Transport::Udp
    }

    fn duplicates(&self) -> &Duplicates {
        &self.duplicates
    }

    fn send(&self, replies: &[Reply], failed: impl FnMut(&Reply, io::Error)) {
        udp::send(&self.socket, replies, failed);
    }
}

impl Staffed {
    /// It has no threads yet.
    pub(super) fn new(server: Arc<Server>, binding: Binding, socket: UdpSocket) -> Self {
        let listener = Arc::new(Listener {
            server,
            binding,
            socket,
            duplicates: Duplicates::default(),
            wanted_workers: AtomicUsize::new(0),
        });
        let threads = Vec::new();
        Self { listener, threads }
    }

    pub(super) fn staff(&mut self, listen: &Listen, workers: usize) -> io::Result<()> {
        self.dismiss_from(workers);
        self.join_dismissed();
        for number in self.threads.len()..workers {
            let (listener, listen) = (self.listener.clone(), listen.clone());
            let config = listener.server.config.load_full();
            let thread = thread::Builder::new()
                .name(format!("udp-{}", self.listener.binding.address.port()));
            self.threads
                .push(thread.spawn(move || Worker::new(listener, listen, config).run(number))?);
        }
        Ok(())
    }

    pub(super) fn dismiss_from(&self, number: usize) {
        self.listener
            .wanted_workers
            .store(number, Ordering::Relaxed);
    }

    pub(super) fn join_dismissed(&mut self) {
        let kept = self
            .listener
            .wanted_workers
            .load(Ordering::Relaxed)
            .min(self.threads.len());
        for thread in self.threads.drain(kept..) {
            // A panic has been logged where it happened.
            let _ = thread.join();
        }
    }
}
