//! One client's TCP or TLS connection, from the end of the handshake.

use std::fmt::Display;
use std::io;
use std::pin::pin;
use std::sync::Arc;

use radgate_pipeline::batch::Batch;
use radgate_radius::{Packet, PacketCode, Unchecked};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};
use tokio_util::bytes::BytesMut;

use super::caller::Caller;
use super::dispatcher::{Candidate, Dispatcher, Now};
use super::duplicates::Duplicates;
use super::inlet::ReplySink;
use super::outbox::Reply;
use super::{Discard, Phase, Server, discard};
use crate::config::{Client, ClientId, Config, Listen};
use crate::net::client::verify_reply;
use crate::net::stream::{Closed, Link, Questions, Transport};
use crate::net::udp::{self, BATCH_SIZE, Datagram, Ends};
use crate::proxy::Presence;

/// The part of a connection that its waiting requests hold on to.
struct Outlet {
    server: Arc<Server>,
    transport: Transport,
    duplicates: Duplicates,
    /// Bounded by the identifiers: of the requests that share one, only the last is answered.
    replies: mpsc::UnboundedSender<Vec<u8>>,
}

struct Connection {
    server: Arc<Server>,
    config: Arc<Config>,
    listen: Listen,
    caller: Caller,
    ends: Ends,
    client: ClientId,
    link: Link,
    /// Gone once no more requests are taken. When the last open one has let go of the outlet too,
    /// the channel of replies ends.
    dispatcher: Option<Dispatcher<Outlet>>,
    /// Why no more requests are taken.
    farewell: &'static str,
    /// For CoA and Disconnect requests of ours.
    presence: Option<Presence>,
}

pub(super) async fn serve(
    server: Arc<Server>,
    mut phase: watch::Receiver<Phase>,
    config: Arc<Config>,
    listen: Listen,
    caller: Caller,
    link: Link,
) {
    let (peer, transport) = (caller.peer, listen.transport);
    let client = match config.clients.identify(peer.ip(), caller.proof.as_ref()) {
        Ok(client) => client,
        Err(cause) => return discard(Discard::UnknownClient, peer, "", &cause),
    };
    let (sender, replies) = mpsc::unbounded_channel();
    let outlet = Arc::new(Outlet {
        server: server.clone(),
        transport,
        duplicates: Duplicates::default(),
        replies: sender,
    });
    let local = link.local_address().ok().map(udp::unmapped);
    let mut connection = Connection {
        dispatcher: Some(Dispatcher::new(outlet, listen.clone(), config.clone())),
        server,
        config,
        listen,
        caller,
        ends: Ends {
            peer,
            local: local.map(|local| local.ip()),
        },
        client,
        link: link.pushing_back(),
        farewell: "",
        presence: None,
    };
    connection.announce();
    let (client, transport) = (&*connection.client().name, transport.name());
    log::info!(client, from:% = peer, transport; "Connection opened");
    // The handshake may have waited through a reload.
    phase.mark_changed();
    let outcome = connection.run(&mut phase, replies).await;
    connection.finish(outcome).await;
}

impl Connection {
    /// Ends well when the open requests have been answered.
    async fn run(
        &mut self,
        phase: &mut watch::Receiver<Phase>,
        mut replies: mpsc::UnboundedReceiver<Vec<u8>>,
    ) -> Result<(), Closed> {
        let mut last_heard = Instant::now();
        let mut idle_timer = pin!(sleep_until(last_heard));
        loop {
            let idle_timeout = self.listen.limits.idle_timeout;
            let may_idle_out = self.dispatcher.is_some() && !idle_timeout.is_zero();
            tokio::select! {
                biased;
                Ok(()) = phase.changed() => {
                    let now = *phase.borrow_and_update();
                    match now {
                        Phase::Stopping => self.wind_down("the server is stopping"),
                        Phase::Serving => self.follow_reload().await?,
                    }
                    idle_timer.as_mut().reset(last_heard);
                }
                batch = replies.recv() => match batch {
                    Some(batch) => self.link.queue(&batch),
                    None => return Ok(()),
                },
                requests = unsent(self.presence.as_ref()) => self.link.queue(&requests),
                received = self.link.receive() => match received {
                    Ok(first) => {
                        last_heard = Instant::now();
                        self.serve_batch(first)?;
                        // A peer that never pauses must not keep the thread.
                        tokio::task::yield_now().await;
                    }
                    Err(Closed::Ended) => {
                        self.presence = None;
                        self.wind_down("the peer closed it");
                    }
                    Err(closed) => return Err(closed),
                },
                () = &mut idle_timer, if may_idle_out => {
                    idle_timer.as_mut().reset(last_heard + idle_timeout);
                    if last_heard.elapsed() >= idle_timeout {
                        self.wind_down("idle_timeout has passed");
                    }
                }
            }
        }
    }

    fn wind_down(&mut self, farewell: &'static str) {
        if self.dispatcher.take().is_some() {
            self.farewell = farewell;
        }
    }

    async fn finish(mut self, outcome: Result<(), Closed>) {
        self.presence = None;
        let reason = match &outcome {
            Ok(()) => self.farewell.to_owned(),
            Err(closed) => closed.to_string(),
        };
        match outcome {
            Err(Closed::Malformed(error)) => self.discard(Discard::Malformed, &error),
            Err(Closed::StalledReading | Closed::StalledSending) => {
                self.discard(Discard::Stalled, &reason);
            }
            _ => {}
        }
        let (client, from) = (&*self.client().name, self.caller.peer);
        log::info!(client, from:%, reason:%; "Connection closed");
        if outcome.is_ok() {
            self.link.close().await;
        }
    }

    /// A peer that the new configuration would not let in is cut off, open requests and all.
    async fn follow_reload(&mut self) -> Result<(), Closed> {
        let config = self.server.config.load_full();
        if Arc::ptr_eq(&config, &self.config) {
            return Ok(());
        }
        let Some(listen) = config.successor_of(&self.listen) else {
            self.wind_down("its listener is gone");
            return Ok(());
        };
        let identified = self.caller.identify_again(&self.listen, listen, &config);
        self.client = identified.await.map_err(Closed::Other)?;
        self.link.set_patience(listen.limits.stall_timeout);
        self.listen = listen.clone();
        if let Some(dispatcher) = &mut self.dispatcher {
            dispatcher.reconfigure(listen.clone(), config.clone());
        }
        self.config = config;
        self.announce();
        Ok(())
    }

    /// Lets CoA and Disconnect requests find this connection, if its client wants them here.
    fn announce(&mut self) {
        let client = self.config.clients.get(self.client);
        let secret = client.secret_over(self.listen.transport);
        let is_current = self
            .presence
            .as_ref()
            .is_some_and(|old| old.client == client.name && old.questions.secret() == secret);
        if !client.coa_over_connection {
            self.presence = None;
        } else if !is_current {
            let questions = Questions::new(secret.clone());
            let connected = &self.config.connected;
            self.presence = Some(connected.enter(&client.name, self.caller.peer, questions));
        }
    }

    fn serve_batch(&mut self, first: BytesMut) -> Result<(), Closed> {
        let (_batch, now) = (Batch::open(), Now::read());
        let mut outcome = self.handle(&first, now);
        for _ in 1..BATCH_SIZE {
            // A wrong Length is still there for the next `receive`.
            match outcome.is_ok().then(|| self.link.take_packet()) {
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
    fn handle(&mut self, bytes: &[u8], now: Now) -> Result<(), Closed> {
        let packet = Packet::parse(bytes)?;
        let (code, service) = (packet.code(), self.listen.service);
        let answers_change = [PacketCode::COA_REQUEST, PacketCode::DISCONNECT_REQUEST]
            .into_iter()
            .any(|request| code.answers(request));
        let outcome = if answers_change || code == PacketCode::PROTOCOL_ERROR {
            self.take_reply(&packet)
        } else if service.takes(code) || code.changes_authorization() {
            self.take_request(packet, now)
        } else {
            let detail = format_args!("{code} on a listener of type {}", service.name());
            self.discard(Discard::WrongPort, &detail);
            self.refuse(&packet)
        };
        if let Err(reason) = outcome {
            self.discard(reason, &code);
            if reason.closes_connection() {
                return Err(Closed::Unverified);
            }
        }
        Ok(())
    }

    fn take_request(&mut self, packet: Packet, now: Now) -> Result<(), Discard> {
        let digests = Unchecked {
            packet,
            secret: self.client().secret_over(self.listen.transport),
            vector: packet.request_vector(),
        }
        .check();
        let candidate = Candidate {
            packet,
            ends: self.ends,
            client: self.client,
        };
        match &mut self.dispatcher {
            Some(dispatcher) => dispatcher.handle(&candidate, digests, now),
            // The client may send it again when it finds the connection closed.
            None => Ok(()),
        }
    }

    /// Tells the client to ask elsewhere, where silence would make it take us for dead.
    fn refuse(&mut self, packet: &Packet) -> Result<(), Discard> {
        if !crate::net::stream::is_request(packet.code()) {
            return Ok(());
        }
        let client = self.config.clients.get(self.client);
        let secret = client.secret_over(self.listen.transport);
        crate::net::stream::refuse_request(packet, secret, &mut self.link)
    }

    fn take_reply(&self, reply: &Packet) -> Result<(), Discard> {
        let presence = self.presence.as_ref().ok_or(Discard::UnexpectedReply)?;
        let questions = &presence.questions;
        questions.deliver(reply, |request, digests| {
            verify_reply(reply, request, digests, questions.secret()).map(drop)
        })
    }

    fn client(&self) -> &Client {
        self.config.clients.get(self.client)
    }

    fn discard(&self, reason: Discard, detail: &dyn Display) {
        discard(reason, self.caller.peer, &self.client().name, detail);
    }
}

async fn unsent(presence: Option<&Presence>) -> Vec<u8> {
    match presence {
        Some(presence) => presence.questions.unsent().await,
        None => std::future::pending().await,
    }
}

impl ReplySink for Outlet {
    fn server(&self) -> &Server {
        &self.server
    }

    fn transport(&self) -> Transport {
        self.transport
    }

    fn duplicates(&self) -> &Duplicates {
        &self.duplicates
    }

    fn send(&self, replies: &[Reply], mut failed: impl FnMut(&Reply, io::Error)) {
        let packets: Vec<_> = replies.iter().map(Reply::bytes).collect();
        if self.replies.send(packets.concat()).is_err() {
            for reply in replies {
                failed(reply, io::Error::other("the connection has closed"));
            }
        }
    }
}
