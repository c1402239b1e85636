use std::io;
use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

use super::Server;
use super::duplicates::Duplicates;
use super::inlet::ReplySink;
use super::outbox::Reply;
use super::worker::Worker;
use crate::config::{Binding, Listen};
use crate::net::stream::Transport;
use crate::net::udp::Segmenter;

/// One bound UDP socket. It outlives reloads, and stays open until its last request is answered.
pub(crate) struct Listener {
    pub(crate) server: Arc<Server>,
    pub(crate) binding: Binding,
    pub(crate) socket: UdpSocket,
    segmenter: Segmenter,
    pub(super) duplicates: Duplicates,
    /// Held by the one worker that reads the socket. If several waited there, each datagram would
    /// wake one of them, and no batch would form.
    pub(crate) reading_turn: Mutex<()>,
    /// How many threads are sending replies just now.
    senders: AtomicUsize,
    /// The workers numbered from this up are to stop.
    wanted_workers: AtomicUsize,
}

/// A listener and its threads. They take turns at the one socket, so one busy NAS can use every core.
pub(crate) struct Staffed {
    pub(crate) listener: Arc<Listener>,
    threads: Vec<JoinHandle<()>>,
}

impl Listener {
    /// Each reply soon brings a new request. A worker that shares a core with the sender, and went
    /// to sleep on the socket, would interrupt it for each of them. With a core to itself, this
    /// returns at once.
    pub(crate) fn let_senders_finish(&self) {
        if self.senders.load(Ordering::Relaxed) > 0 {
            thread::yield_now();
        }
    }

    pub(crate) fn wants_worker(&self, number: usize) -> bool {
        number < self.wanted_workers.load(Ordering::Relaxed)
    }
}

impl ReplySink for Listener {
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
        self.senders.fetch_add(1, Ordering::Relaxed);
        // A capture on this host shows joined datagrams as one, so other replies go one by one.
        self.segmenter
            .send(&self.socket, replies, Reply::is_new_acknowledgement, failed);
        self.senders.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Staffed {
    /// It has no threads yet.
    pub(crate) fn new(server: Arc<Server>, binding: Binding, socket: UdpSocket) -> Self {
        let listener = Arc::new(Listener {
            server,
            binding,
            segmenter: Segmenter::new(&socket),
            socket,
            duplicates: Duplicates::default(),
            reading_turn: Mutex::default(),
            senders: AtomicUsize::new(0),
            wanted_workers: AtomicUsize::new(0),
        });
        let threads = Vec::new();
        Self { listener, threads }
    }

    pub(crate) fn staff(&mut self, listen: &Listen, workers: usize) -> io::Result<()> {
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

    pub(crate) fn dismiss_from(&self, number: usize) {
        self.listener
            .wanted_workers
            .store(number, Ordering::Relaxed);
    }

    pub(crate) fn join_dismissed(&mut self) {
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
