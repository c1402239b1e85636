//! What a transport has to provide, and how it calls up to the server.

use std::any::Any;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use radgate_pipeline::BoxFuture;
use radgate_radius::SharedSecret;
use radgate_source::{Place, Table};
use radgate_tls::TlsSettings;
use tokio::net::TcpStream;

use super::datagram::{Receiver, Reply};
use super::proof::{Proof, Psk};
use super::stream::{ConnectError, Stream, connect_socket};

/// RFC 5176 section 2.3.
pub(crate) const DEFAULT_COA_PORT: u16 = 3799;

/// A way to carry packets, which `transport = "NAME"` chooses. Each is one file in `transports/`.
pub(crate) trait Transport: Sync {
    fn name(&self) -> &'static str;

    /// Whether it has TCP connections. A request is then sent only once (RFC 6613 section 2.6.1),
    /// and TACACS+ can use it too.
    fn is_stream(&self) -> bool;

    /// Binds a socket, which takes nothing in before [`Listener::serve`]. `displaced` are our own
    /// sockets that are about to close, whose addresses the new one may overlap.
    fn bind(
        &self,
        binding: Binding,
        displaced: &[Arc<Socket>],
        handler: Arc<dyn Handler>,
    ) -> io::Result<Box<dyn Listener>>;

    /// For a transport that proves who the peer is and protects the packets by itself: what signs
    /// them, in place of the peer's own secret.
    fn fixed_secret(&self) -> Option<&'static SharedSecret> {
        None
    }

    /// The default port, if one port takes every type of packet.
    fn single_port(&self) -> Option<u16> {
        None
    }

    /// The keys that only this transport reads, in the table of a listener or of a home server.
    fn own_keys(&self, _side: Side) -> &'static [&'static str] {
        &[]
    }

    /// For a stream that begins with a handshake. Reads the transport's keys in a `[[listen]]`
    /// table of the file `root`. `None` means plain TCP, so for a mistake it has to report an error.
    fn load_acceptor(
        &self,
        _listener: &Table,
        _root: &Table,
        _is_tacacs: bool,
    ) -> Option<Arc<dyn Acceptor>> {
        None
    }

    /// The same for the table of the home server at `host`.
    fn load_connector(&self, _server: &Table, _host: &str) -> Option<Arc<dyn Connector>> {
        None
    }
}

impl PartialEq for dyn Transport {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

/// Which end of a connection we are.
#[derive(Clone, Copy)]
pub(crate) enum Side {
    Accepting,
    Connecting,
}

/// What makes a socket. While this stays the same, a reload keeps the socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Binding {
    pub(crate) address: SocketAddr,
    pub(crate) ipv6_only: bool,
    pub(crate) is_stream: bool,
}

/// Why a `[[listen]]` table got no socket.
#[derive(Debug, thiserror::Error)]
#[error("{place}: cannot listen on {address}: {error}{}", hint_for(error))]
pub(crate) struct BindError {
    pub(crate) place: Place,
    pub(crate) address: SocketAddr,
    pub(crate) error: io::Error,
}

fn hint_for(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::AddrInUse => "; is another RADIUS server running?",
        _ => "",
    }
}

pub(crate) type Socket = dyn AsFd + Send + Sync;

/// One bound socket, and the threads or the task that read it. It outlives reloads.
pub(crate) trait Listener {
    /// It stays open after [`Self::join`] for as long as a reply has yet to go out through it.
    fn socket(&self) -> Arc<Socket>;

    /// Begins to take requests, or goes on with another number of threads. Needs a runtime.
    fn serve(&mut self, workers: usize) -> io::Result<()>;

    /// Leaves new requests to whichever socket overlaps this one.
    fn release_address(&self) {}

    /// Asks the threads or the task to end, and does not wait for that.
    fn stop(&mut self);

    /// Returns when what had been taken in has been handed on.
    fn join(self: Box<Self>);
}

/// The server, as one listener sees it.
pub(crate) trait Handler: Send + Sync {
    /// For one more thread of a datagram socket. `None` if the configuration has lost the listener.
    fn batch_handler(&self, replies: Arc<dyn ReplySink>) -> Option<Box<dyn BatchHandler>>;

    /// Takes a connection that nothing has been read from. It must not block.
    fn take_connection(&self, socket: TcpStream, peer: SocketAddr);
}

/// Answers the datagrams that one thread receives.
pub(crate) trait BatchHandler: Send {
    fn handle_batch(&mut self, received: &Receiver);

    /// Called from time to time while nothing comes.
    fn idle(&mut self);
}

/// Where replies go: a datagram socket, or one connection.
pub(crate) trait ReplySink: Send + Sync {
    /// Never waits.
    fn send(&self, replies: &[Reply], failed: &mut dyn FnMut(&Reply, io::Error));
}

/// A connection after its handshake, and how the peer has shown who it is, if it has.
pub(crate) type Established = (Box<dyn Stream>, Option<Proof>);

/// Finds the pre-shared key that has an identity.
pub(crate) type FindKey = Box<dyn Fn(&[u8]) -> Option<Psk> + Send + Sync>;

/// The handshake of one listener.
pub(crate) trait Acceptor: Any + Send + Sync {
    fn accept(
        &self,
        socket: TcpStream,
        find_key: FindKey,
    ) -> BoxFuture<'_, Result<Established, ConnectError>>;

    /// Whether a peer that `earlier` let in would be let in now, after a reload.
    fn check_again<'a>(
        &'a self,
        _earlier: &'a dyn Acceptor,
        _proof: Option<&'a Proof>,
    ) -> BoxFuture<'a, Result<(), ConnectError>> {
        Box::pin(async { Ok(()) })
    }

    /// For monitoring the certificates.
    fn tls_settings(&self) -> Option<&TlsSettings> {
        None
    }
}

/// Our handshake with one server.
pub(crate) trait Connector: Any + Send + Sync {
    fn connect(&self, socket: TcpStream) -> BoxFuture<'_, Result<Established, ConnectError>>;

    /// Whether a server that `earlier` trusted would be trusted now, after a reload.
    fn check_again<'a>(
        &'a self,
        _earlier: &'a dyn Connector,
        _proof: Option<&'a Proof>,
    ) -> BoxFuture<'a, Result<(), ConnectError>> {
        Box::pin(async { Ok(()) })
    }

    /// For monitoring the certificates.
    fn tls_settings(&self) -> Option<&TlsSettings> {
        None
    }

    fn psk(&self) -> Option<&Psk> {
        None
    }
}

/// Opens a connection, with the connector's handshake if there is one. Each step may take `timeout`.
pub(crate) async fn connect(
    server: SocketAddr,
    source: Option<IpAddr>,
    connector: Option<&dyn Connector>,
    timeout: Duration,
) -> Result<Established, ConnectError> {
    let socket = tokio::time::timeout(timeout, connect_socket(server, source))
        .await
        .map_err(|_| ConnectError::ConnectTimeout(timeout))??;
    match connector {
        None => Ok((Box::new(socket), None)),
        Some(connector) => tokio::time::timeout(timeout, connector.connect(socket))
            .await
            .map_err(|_| ConnectError::HandshakeTimeout("the server", timeout))?,
    }
}
