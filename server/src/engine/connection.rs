//! One RADIUS client's connection, from the end of the handshake.

use std::io;
use std::pin::pin;
use std::sync::Arc;

use radgate_pipeline::batch::Batch;
use radgate_radius::{Packet, PacketCode, Unchecked};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};
use tokio_util::bytes::BytesMut;

use super::coa::Registration;
use super::dispatcher::{Dispatcher, Unverified};
use super::life_cycle::Now;
use super::peer::{AfterReload, Peer};
use super::server::Phase;
use crate::net::datagram::{AddressPair, BATCH_SIZE, Datagram, Reply};
use crate::net::open_requests::OpenRequests;
use crate::net::outgoing::verify_reply;
use crate::net::protocol_error::{is_request, refuse_request};
use crate::net::stream::{CloseReason, PacketStream, Stream};
use crate::net::transport::ReplySink;
use crate::telemetry::Discard;

struct Connection {
    peer: Peer,
    stream: PacketStream,
    /// Gone once no more requests are taken. When the last open one has let go of the sink too, the
    /// channel of replies ends.
    dispatcher: Option<Dispatcher>,
    /// Why no more requests are taken.
    stop_reason: &'static str,
    /// For CoA and Disconnect requests of ours.
    registration: Option<Registration>,
}

/// Bounded by the identifiers: of the requests that share one, only the last is answered.
struct ConnectionSink(mpsc::UnboundedSender<Vec<u8>>);

pub(super) async fn serve(peer: Peer, stream: Box<dyn Stream>, mut phase: watch::Receiver<Phase>) {
    let (sender, replies) = mpsc::unbounded_channel();
    let (server, running) = (peer.server.clone(), peer.running.clone());
    let sink = Arc::new(ConnectionSink(sender));
    let mut connection = Connection {
        dispatcher: Some(Dispatcher::new(
            server,
            running,
            &peer.listen,
            sink,
            Arc::default(),
        )),
        stream: PacketStream::new(stream, peer.listen.limits.stall_timeout).with_backpressure(),
        peer,
        stop_reason: "",
        registration: None,
    };
    connection.update_registration();
    let peer = &connection.peer;
    let (client, transport) = (&*peer.client().name, peer.listen.transport.name());
    tracing::info!(client, from = %peer.source, transport, "Connection opened");
    let outcome = connection.run(&mut phase, replies).await;
    connection.finish(outcome).await;
}

impl Connection {
    /// Ends well when the open requests have been answered.
    async fn run(
        &mut self,
        phase: &mut watch::Receiver<Phase>,
        mut replies: mpsc::UnboundedReceiver<Vec<u8>>,
    ) -> Result<(), CloseReason> {
        let mut last_heard = Instant::now();
        let mut idle_timer = pin!(sleep_until(last_heard));
        loop {
            let idle_timeout = self.peer.listen.limits.idle_timeout;
            let may_idle_out = self.dispatcher.is_some() && !idle_timeout.is_zero();
            tokio::select! {
                biased;
                Ok(()) = phase.changed() => {
                    let now = *phase.borrow_and_update();
                    match now {
                        Phase::Stopping => self.stop_taking_requests("the server is stopping"),
                        Phase::Serving => self.follow_reload().await?,
                    }
                    idle_timer.as_mut().reset(last_heard);
                }
                batch = replies.recv() => match batch {
                    Some(batch) => self.stream.queue(&batch),
                    None => return Ok(()),
                },
                requests = unsent(self.registration.as_ref()) => self.stream.queue(&requests),
                received = self.stream.receive() => match received {
                    Ok(first) => {
                        last_heard = Instant::now();
                        self.serve_batch(first)?;
                        // A peer that never pauses must not keep the thread.
                        tokio::task::yield_now().await;
                    }
                    Err(CloseReason::Ended) => {
                        self.registration = None;
                        self.stop_taking_requests("the peer closed it");
                    }
                    Err(closed) => return Err(closed),
                },
                () = &mut idle_timer, if may_idle_out => {
                    idle_timer.as_mut().reset(last_heard + idle_timeout);
                    if last_heard.elapsed() >= idle_timeout {
                        self.stop_taking_requests("idle_timeout has passed");
                    }
                }
            }
        }
    }

    fn stop_taking_requests(&mut self, stop_reason: &'static str) {
        if self.dispatcher.take().is_some() {
            self.stop_reason = stop_reason;
        }
    }

    async fn finish(mut self, outcome: Result<(), CloseReason>) {
        self.registration = None;
        let reason = match &outcome {
            Ok(()) => self.stop_reason.to_owned(),
            Err(closed) => closed.to_string(),
        };
        match outcome {
            Err(CloseReason::Malformed(error)) => self.peer.discard(Discard::Malformed, &error),
            Err(CloseReason::StalledReading | CloseReason::StalledSending) => {
                self.peer.discard(Discard::Stalled, &reason);
            }
            _ => {}
        }
        let (client, from) = (&*self.peer.client().name, self.peer.source);
        tracing::info!(client, %from, %reason, "Connection closed");
        if outcome.is_ok() {
            self.stream.close().await;
        }
    }

    /// A peer that the new configuration would not let in is cut off, open requests and all.
    async fn follow_reload(&mut self) -> Result<(), CloseReason> {
        match self.peer.after_reload().await? {
            AfterReload::Unchanged => return Ok(()),
            AfterReload::ListenerGone => {
                self.stop_taking_requests("its listener is gone");
                return Ok(());
            }
            AfterReload::Identified(peer) => self.peer = *peer,
        }
        self.stream
            .set_timeout(self.peer.listen.limits.stall_timeout);
        if let Some(dispatcher) = &mut self.dispatcher {
            dispatcher.reconfigure(self.peer.running.clone(), &self.peer.listen);
        }
        self.update_registration();
        Ok(())
    }

    /// Lets CoA and Disconnect requests find this connection, if its client wants them here.
    fn update_registration(&mut self) {
        let (client, secret) = (self.peer.client(), self.peer.secret());
        let is_current = self
            .registration
            .as_ref()
            .is_some_and(|old| old.client == client.name && old.requests.secret() == secret);
        if !client.coa_over_connection {
            self.registration = None;
        } else if !is_current {
            let requests = OpenRequests::new(secret.clone());
            let connections = &self.peer.running.connections;
            self.registration =
                Some(connections.register(&client.name, self.peer.source, requests));
        }
    }

    fn serve_batch(&mut self, first: BytesMut) -> Result<(), CloseReason> {
        let (_batch, now) = (Batch::open(), Now::read(self.peer.server.clock));
        let mut outcome = self.handle(&first, now);
        for _ in 1..BATCH_SIZE {
            // A wrong Length is still there for the next `receive`.
            match outcome.is_ok().then(|| self.stream.take_packet()) {
                Some(Ok(Some(packet))) => outcome = self.handle(&packet, now),
                _ => break,
            }
        }
        if let Some(dispatcher) = &mut self.dispatcher {
            dispatcher.finish_batch(now);
        }
        outcome
    }

    /// RFC 6613 section 2.6.4 says which faults close the connection.
    fn handle(&mut self, bytes: &[u8], now: Now) -> Result<(), CloseReason> {
        let packet = Packet::parse(bytes)?;
        let (code, service) = (packet.code(), self.peer.listen.service);
        let answers_change = [PacketCode::COA_REQUEST, PacketCode::DISCONNECT_REQUEST]
            .into_iter()
            .any(|request| code.answers(request));
        let outcome = if answers_change || code == PacketCode::PROTOCOL_ERROR {
            self.take_reply(&packet)
        } else if service.takes(code) || code.changes_authorization() {
            self.take_request(packet, now)
        } else {
            let detail = format_args!("{code} on a listener of type {}", service.name());
            self.peer.discard(Discard::WrongPort, &detail);
            self.refuse(&packet)
        };
        if let Err(reason) = outcome {
            self.peer.discard(reason, &code);
            if reason.closes_connection() {
                return Err(CloseReason::Unverified);
            }
        }
        Ok(())
    }

    fn take_request(&mut self, packet: Packet, now: Now) -> Result<(), Discard> {
        let digests = Unchecked {
            packet,
            secret: self.peer.secret(),
            vector: packet.request_vector(),
        }
        .check();
        let unverified = Unverified {
            packet,
            addresses: AddressPair {
                peer: self.peer.source,
                local: Some(self.peer.destination.ip()),
            },
            client: self.peer.client,
        };
        match &mut self.dispatcher {
            Some(dispatcher) => dispatcher.handle(&unverified, digests, now),
            // The client may send it again when it finds the connection closed.
            None => Ok(()),
        }
    }

    /// Tells the client to ask elsewhere, where silence would make it take us for dead.
    fn refuse(&mut self, packet: &Packet) -> Result<(), Discard> {
        if !is_request(packet.code()) {
            return Ok(());
        }
        refuse_request(packet, self.peer.secret(), &mut self.stream)
    }

    fn take_reply(&self, reply: &Packet) -> Result<(), Discard> {
        let registration = self.registration.as_ref().ok_or(Discard::UnexpectedReply)?;
        let requests = &registration.requests;
        requests.deliver(reply, |request, digests| {
            verify_reply(reply, request, digests, requests.secret()).map(drop)
        })
    }
}

async fn unsent(registration: Option<&Registration>) -> Vec<u8> {
    match registration {
        Some(registration) => registration.requests.unsent().await,
        None => std::future::pending().await,
    }
}

impl ReplySink for ConnectionSink {
    fn send(&self, replies: &[Reply], failed: &mut dyn FnMut(&Reply, io::Error)) {
        let packets: Vec<_> = replies.iter().map(Reply::bytes).collect();
        if self.0.send(packets.concat()).is_err() {
            for reply in replies {
                failed(reply, io::Error::other("the connection has closed"));
            }
        }
    }
}
