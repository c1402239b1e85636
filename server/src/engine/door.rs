//! A TCP or TLS listener: who may connect, and how many.

use std::fmt::Display;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

use super::caller::Caller;
use super::census::{CountsByAddress, Ticket};
use super::{Discard, Phase, Server, accept, bind_stream, connection, discard, tacacs};
use crate::config::{Binding, Config, Listen, Service, StreamLimits};
use crate::net::stream::{self, Link, Proof};

/// One address may have this fraction of the handshakes, so that it cannot lock the others out.
const HANDSHAKE_SHARES: usize = 4;

/// One bound socket. It outlives reloads.
pub(super) struct Door {
    pub(super) binding: Binding,
    socket: Arc<TcpListener>,
    accepting: Option<JoinHandle<()>>,
}

impl Door {
    pub(super) fn bind(binding: Binding, displaced: &[&Self]) -> io::Result<Self> {
        let displaced: Vec<_> = displaced.iter().map(|door| &*door.socket).collect();
        Ok(Self {
            binding,
            socket: Arc::new(bind_stream(binding, &displaced)?),
            accepting: None,
        })
    }

    pub(super) fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// For when the server's configuration has this listener.
    pub(super) fn open(&mut self, server: &Arc<Server>) {
        self.accepting.get_or_insert_with(|| {
            let accepting = accept_all(server.clone(), self.binding, self.socket.clone());
            server.runtime.spawn(accepting)
        });
    }

    /// Frees the address before it returns. The connections notice by themselves.
    pub(super) fn close(self, server: &Server) {
        if let Some(accepting) = self.accepting {
            accepting.abort();
            let _ = server.runtime.block_on(accepting);
        }
    }
}

async fn accept_all(server: Arc<Server>, binding: Binding, socket: Arc<TcpListener>) {
    let (connections, handshakes) = (
        Arc::<CountsByAddress>::default(),
        Arc::<CountsByAddress>::default(),
    );
    loop {
        let (socket, peer) = accept(&socket, binding.address).await;
        // Before the configuration is read, so that no reload can go unnoticed.
        let mut phase = server.phase.subscribe();
        let config = server.config.load_full();
        let Some(listen) = config.listener(binding).cloned() else {
            continue;
        };
        let refuse = |reason, detail: &dyn Display| discard(reason, peer, "", detail);
        if !config.clients.may_connect(peer.ip(), listen.transport) {
            refuse(Discard::UnknownClient, &"");
            continue;
        }
        let tickets = issue_tickets(&connections, &handshakes, peer.ip(), &listen.limits);
        let (connected, shaking) = match tickets {
            Ok(tickets) => tickets,
            Err(limit) => {
                refuse(Discard::TooManyConnections, &limit);
                continue;
            }
        };
        let server = server.clone();
        tokio::spawn(async move {
            let _connected = connected;
            let greeted = tokio::select! {
                greeted = greet(socket, peer, &listen, &config) => greeted,
                _ = phase.wait_for(|phase| *phase == Phase::Stopping) => return,
            };
            drop(shaking);
            match greeted {
                Ok((link, proof)) => {
                    let caller = Caller { peer, proof };
                    match listen.service {
                        Service::Tacacs => {
                            tacacs::serve(server, phase, config, listen, caller, link).await;
                        }
                        _ => connection::serve(server, phase, config, listen, caller, link).await,
                    }
                }
                Err(cause) => discard(Discard::HandshakeFailed, peer, "", &cause),
            }
        });
    }
}

/// One for the connection, and one for its handshake.
fn issue_tickets(
    connections: &Arc<CountsByAddress>,
    handshakes: &Arc<CountsByAddress>,
    address: IpAddr,
    limits: &StreamLimits,
) -> Result<(Ticket, Ticket), &'static str> {
    let (total, each) = (limits.max_connections, limits.max_connections_per_address);
    let connected = connections
        .enter(address, total, each)
        .ok_or("max_connections or max_connections_per_address is reached")?;
    let total = limits.max_handshakes;
    let shaking = handshakes
        .enter(address, total, total.div_ceil(HANDSHAKE_SHARES))
        .ok_or("max_handshakes, or this address's share of it, is reached")?;
    Ok((connected, shaking))
}

async fn greet(
    socket: TcpStream,
    peer: SocketAddr,
    listen: &Listen,
    config: &Arc<Config>,
) -> Result<(Link, Option<Proof>), String> {
    stream::tune(&socket).map_err(|error| error.to_string())?;
    let patience = listen.limits.stall_timeout;
    let Some(acceptor) = &listen.acceptor else {
        return Ok((Link::plain(socket, patience), None));
    };
    // Weak, or the connection would keep this configuration for as long as it lasts.
    let config = Arc::downgrade(config);
    let find_key = move |identity: &[u8]| {
        let config = config.upgrade()?;
        config.clients.psk(peer.ip(), identity).cloned()
    };
    let (link, proof) = acceptor.accept(socket, patience, find_key).await?;
    Ok((link, Some(proof)))
}
