//! CoA and Disconnect requests to our own clients (RFC 5176).

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use radgate_pipeline::flow::{HomeReply, NasRequest, NasTarget, NetworkError};
use radgate_radius::codec::EncodeError;
use radgate_radius::text::escaped;
use radgate_radius::{Dictionary, Packet, PacketCode, SharedSecret};
use tokio::sync::Semaphore;

use crate::config::{Client, Config};
use crate::net::open_requests::{OpenRequest, OpenRequests, SendError};
use crate::net::outgoing::{
    Outgoing, ReplyError, RetryPolicy, connect_udp, exchange_over_udp, is_out_of_resources,
};
use crate::net::protocol_error::ProtocolError;
use crate::telemetry::discard;

const RETRIES: RetryPolicy = RetryPolicy {
    attempts: 3,
    timeout: Duration::from_secs(2),
};

/// Each takes a socket, and the usual limit on open files is 1024.
static OPEN_EXCHANGES: Semaphore = Semaphore::const_new(256);

pub(super) enum NasExchange {
    Datagram(Box<OverUdp>),
    Stream(OverConnection),
}

pub(super) struct OverConnection {
    name: Arc<str>,
    open_request: OpenRequest,
    dictionary: Arc<Dictionary>,
}

pub(super) struct OverUdp {
    name: Arc<str>,
    address: SocketAddr,
    source: Option<IpAddr>,
    request: Outgoing,
    secret: SharedSecret,
    dictionary: Arc<Dictionary>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum NasError {
    #[error("{0} is not a client")]
    UnknownAddress(IpAddr),
    #[error("no client with a single address is named \"{0}\"")]
    UnknownName(String),
    #[error("client {0} has no connection open")]
    NotConnected(Box<str>),
    #[error("client {0} has neither a secret nor coa_over_connection")]
    NoSecret(Box<str>),
    #[error("client {0} takes requests at {1}, where we listen ourselves")]
    IsOurselves(Box<str>, SocketAddr),
    #[error(transparent)]
    Unsendable(#[from] EncodeError),
    #[error("client {0} cannot be sent the request: {1}")]
    UnsendableOnConnection(Box<str>, SendError),
    #[error("too many requests to NASes are open")]
    TooManyOpen,
    #[error("client {0} cannot be reached at {1}: {2}")]
    Unreachable(Arc<str>, SocketAddr, io::Error),
    #[error("client {0} did not answer at {1}")]
    Silent(Arc<str>, SocketAddr),
    #[error("client {0} did not answer on its connection")]
    SilentOnConnection(Arc<str>),
    #[error("client {0} lost its connection before it answered")]
    ConnectionLost(Arc<str>),
    #[error("client {0} answered with {1}")]
    Refused(Arc<str>, ProtocolError),
}

impl From<NasError> for NetworkError {
    fn from(error: NasError) -> Self {
        let is_overload = match &error {
            NasError::TooManyOpen | NasError::UnsendableOnConnection(_, SendError::NoRoom) => true,
            NasError::Unreachable(_, _, error) => is_out_of_resources(error),
            NasError::Refused(_, error) => error.is_overload(),
            _ => false,
        };
        let cause = error.to_string();
        if is_overload {
            let was_sent = false;
            Self::Overload { cause, was_sent }
        } else {
            Self::NoAnswer(cause)
        }
    }
}

impl NasExchange {
    /// Only a configured client can be the target, whatever address a request names.
    pub(super) fn prepare(
        config: &Config,
        connections: &ClientConnections,
        request: &NasRequest,
    ) -> Result<Self, NasError> {
        let Some(connection) = find_connection(config, connections, &request.target) else {
            return Ok(Self::Datagram(Box::new(OverUdp::prepare(config, request)?)));
        };
        let (name, dictionary) = (&*connection.client, config.pipeline.dictionary.clone());
        let open_request = connection
            .requests
            .ask(request.code, request.attributes.iter(), &dictionary)
            .map_err(|error| NasError::UnsendableOnConnection(name.into(), error))?;
        Ok(Self::Stream(OverConnection {
            name: name.into(),
            open_request,
            dictionary,
        }))
    }

    pub(super) async fn run(self) -> Result<HomeReply, NasError> {
        let reply = match self {
            Self::Datagram(exchange) => exchange.run().await?,
            Self::Stream(exchange) => exchange.run().await?,
        };
        if reply.code == PacketCode::PROTOCOL_ERROR {
            let error = ProtocolError::of(&reply.attributes);
            return Err(NasError::Refused(reply.home, error));
        }
        Ok(reply)
    }
}

impl OverConnection {
    async fn run(self) -> Result<HomeReply, NasError> {
        let (name, answer) = (self.name, self.open_request.answer(&self.dictionary));
        match tokio::time::timeout(RETRIES.timeout * RETRIES.attempts, answer).await {
            Ok(Some((code, attributes))) => Ok(HomeReply {
                home: name,
                code,
                attributes,
            }),
            Ok(None) => Err(NasError::ConnectionLost(name)),
            Err(_) => Err(NasError::SilentOnConnection(name)),
        }
    }
}

impl OverUdp {
    fn prepare(config: &Config, request: &NasRequest) -> Result<Self, NasError> {
        let (client, address) = find_client(config, &request.target)?;
        if client.coa_over_connection {
            return Err(NasError::NotConnected(client.name.clone()));
        }
        if !client.has_own_secret {
            return Err(NasError::NoSecret(client.name.clone()));
        }
        let target = SocketAddr::new(address, client.coa_port);
        if config
            .listeners
            .iter()
            .any(|listen| !listen.binding.is_stream && is_ourselves(listen.binding.address, target))
        {
            return Err(NasError::IsOurselves(client.name.clone(), target));
        }
        let dictionary = config.pipeline.dictionary.clone();
        let attributes = request.attributes.iter();
        let outgoing = Outgoing::new(
            request.code,
            rand::random(),
            attributes,
            &client.secret,
            &dictionary,
        );
        // A NAS takes these only from the address that it knows its RADIUS server by.
        let listening = config
            .listeners
            .iter()
            .map(|listen| listen.binding.address.ip());
        let mut candidates = request.known_as.into_iter().chain(listening);
        let fits = |ours: &IpAddr| {
            !ours.is_unspecified()
                && ours.is_ipv4() == address.is_ipv4()
                && ours.is_loopback() == address.is_loopback()
        };
        Ok(Self {
            name: client.name.as_ref().into(),
            address: target,
            source: client.coa_source.or_else(|| candidates.find(fits)),
            request: outgoing?,
            secret: client.secret.clone(),
            dictionary,
        })
    }

    async fn run(self) -> Result<HomeReply, NasError> {
        let Self {
            name,
            address,
            request,
            secret,
            ..
        } = &self;
        let _permit = OPEN_EXCHANGES
            .try_acquire()
            .map_err(|_| NasError::TooManyOpen)?;
        let unreachable = |error| NasError::Unreachable(name.clone(), *address, error);
        let socket = connect_udp(*address, self.source).map_err(unreachable)?;
        let refused = |error| {
            if let ReplyError::Refused(reason) = error {
                discard(reason, *address, name, &request.code());
            }
        };
        let answer = exchange_over_udp(&socket, request, secret, RETRIES, refused).await;
        let answer = answer.map_err(unreachable)?.unwrap_or_default();
        let reply = Packet::parse(&answer).map_err(|_| NasError::Silent(name.clone(), *address))?;
        Ok(HomeReply {
            home: name.clone(),
            code: reply.code(),
            attributes: request.decode_reply(&reply, secret, &self.dictionary),
        })
    }
}

/// Only an address of this machine can be bound.
fn is_ourselves(listening: SocketAddr, target: SocketAddr) -> bool {
    let is_local = || std::net::UdpSocket::bind((target.ip(), 0)).is_ok();
    listening == target
        || (listening.port() == target.port() && listening.ip().is_unspecified() && is_local())
}

fn find_connection(
    config: &Config,
    connections: &ClientConnections,
    target: &NasTarget,
) -> Option<Entry> {
    match target {
        // Behind one NAT, only the port tells the devices of one client apart.
        NasTarget::Sender { client, source } => {
            let is_its = |entry: &Entry| *entry.client == **client;
            connections
                .find(|entry| is_its(entry) && entry.peer == *source)
                .or_else(|| {
                    connections.find(|entry| is_its(entry) && entry.peer.ip() == source.ip())
                })
        }
        NasTarget::Address(address) => {
            connections.find(|entry| entry.peer.ip() == address.to_canonical())
        }
        NasTarget::Name(name) => {
            let client = config
                .clients
                .named(name)
                .filter(|client| client.is_one_device())?;
            connections.find(|entry| entry.client == client.name)
        }
    }
}

fn find_client<'a>(
    config: &'a Config,
    target: &NasTarget,
) -> Result<(&'a Client, IpAddr), NasError> {
    let clients = &config.clients;
    match target {
        NasTarget::Sender { client, source } => match clients.named(client.as_bytes()) {
            Some(client)
                if client
                    .network
                    .is_none_or(|network| network.contains(&source.ip())) =>
            {
                Ok((client, source.ip()))
            }
            _ => find_client(config, &NasTarget::Address(source.ip())),
        },
        NasTarget::Address(address) => match clients.find(address.to_canonical()) {
            Some(client) => Ok((clients.get(client), address.to_canonical())),
            None => Err(NasError::UnknownAddress(*address)),
        },
        NasTarget::Name(name) => match clients.named(name).filter(|client| {
            client.is_single_host() || (client.coa_over_connection && client.is_one_device())
        }) {
            Some(client) => Ok((client, client.address())),
            None => Err(NasError::UnknownName(escaped(name))),
        },
    }
}

/// The open connections of the clients that take CoA and Disconnect requests down them. It
/// outlives reloads.
#[derive(Default)]
pub(super) struct ClientConnections {
    /// Oldest first.
    entries: Mutex<BTreeMap<u64, Entry>>,
}

#[derive(Clone)]
pub(super) struct Entry {
    pub(super) client: Box<str>,
    pub(super) peer: SocketAddr,
    pub(super) requests: Arc<OpenRequests>,
}

/// Keeps a connection listed until it is dropped.
pub(super) struct Registration {
    connections: Arc<ClientConnections>,
    number: u64,
    entry: Entry,
}

impl ClientConnections {
    pub(super) fn register(
        self: &Arc<Self>,
        client: &str,
        peer: SocketAddr,
        requests: Arc<OpenRequests>,
    ) -> Registration {
        let entry = Entry {
            client: client.into(),
            peer,
            requests,
        };
        let mut entries = self.entries.lock();
        let number = entries.last_key_value().map_or(0, |(last, _)| last + 1);
        entries.insert(number, entry.clone());
        Registration {
            connections: self.clone(),
            number,
            entry,
        }
    }

    /// The newest, since a NAS that has connected again may have lost the older ones.
    fn find(&self, wanted: impl Fn(&Entry) -> bool) -> Option<Entry> {
        let entries = self.entries.lock();
        entries.values().rfind(|entry| wanted(entry)).cloned()
    }
}

impl std::ops::Deref for Registration {
    type Target = Entry;

    fn deref(&self) -> &Entry {
        &self.entry
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.connections.entries.lock().remove(&self.number);
        self.entry.requests.close();
    }
}
