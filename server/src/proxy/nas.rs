//! CoA and Disconnect requests to our own clients (RFC 5176).

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use radgate_pipeline::flow::{HomeReply, NasRequest, NasTarget, NetworkError};
use radgate_radius::text::escaped;
use radgate_radius::{Dictionary, Packet, PacketCode, SharedSecret};
use tokio::sync::Semaphore;

use super::connected::Entry;
use super::failure::is_out_of_resources;
use crate::config::{Client, Config};
use crate::net::client::{self, Outgoing, ProtocolError, RetryPolicy};
use crate::net::stream::{CannotAsk, Question};
use crate::telemetry::discard;

const PATIENCE: RetryPolicy = RetryPolicy {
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
    question: Question,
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

impl NasExchange {
    /// Only a configured client can be the target, whatever address a request names.
    pub(super) fn prepare(config: &Config, request: &NasRequest) -> Result<Self, NetworkError> {
        let Some(connection) = find_connection(config, &request.target) else {
            return Ok(Self::Datagram(Box::new(OverUdp::prepare(config, request)?)));
        };
        let (name, dictionary) = (&*connection.client, config.pipeline.dictionary.clone());
        let question = connection
            .questions
            .ask(request.code, request.attributes.iter(), &dictionary)
            .map_err(|error| {
                let cause = format!("client {name} cannot be sent the request: {error}");
                not_acted_on(cause, matches!(error, CannotAsk::NoRoom))
            })?;
        Ok(Self::Stream(OverConnection {
            name: name.into(),
            question,
            dictionary,
        }))
    }

    pub(super) async fn run(self) -> Result<HomeReply, NetworkError> {
        let reply = match self {
            Self::Datagram(exchange) => exchange.run().await?,
            Self::Stream(exchange) => exchange.run().await?,
        };
        if reply.code == PacketCode::PROTOCOL_ERROR {
            let error = ProtocolError::of(&reply.attributes);
            let cause = format!("client {} answered with {error}", reply.home);
            return Err(not_acted_on(cause, error.is_overload()));
        }
        Ok(reply)
    }
}

impl OverConnection {
    async fn run(self) -> Result<HomeReply, String> {
        let (name, answer) = (self.name, self.question.answer(&self.dictionary));
        match tokio::time::timeout(PATIENCE.timeout * PATIENCE.attempts, answer).await {
            Ok(Some((code, attributes))) => Ok(HomeReply {
                home: name,
                code,
                attributes,
            }),
            Ok(None) => Err(format!(
                "client {name} lost its connection before it answered"
            )),
            Err(_) => Err(format!("client {name} did not answer on its connection")),
        }
    }
}

impl OverUdp {
    fn prepare(config: &Config, request: &NasRequest) -> Result<Self, String> {
        let (client, address) = find_client(config, &request.target)?;
        if client.coa_over_connection {
            return Err(format!("client {} has no connection open", client.name));
        }
        if !client.has_own_secret {
            let name = &client.name;
            return Err(format!(
                "client {name} has neither a secret nor coa_over_connection"
            ));
        }
        let target = SocketAddr::new(address, client.coa_port);
        if config
            .listeners
            .iter()
            .any(|listen| !listen.binding.is_stream && is_ourselves(listen.binding.address, target))
        {
            return Err(format!(
                "client {} takes requests at {target}, where we listen ourselves",
                client.name
            ));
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
            request: outgoing.map_err(|error| error.to_string())?,
            secret: client.secret.clone(),
            dictionary,
        })
    }

    async fn run(self) -> Result<HomeReply, NetworkError> {
        let Self {
            name,
            address,
            request,
            secret,
            ..
        } = &self;
        let _permit = OPEN_EXCHANGES
            .try_acquire()
            .map_err(|_| not_acted_on("too many requests to NASes are open".into(), true))?;
        let unreachable = |error| {
            let cause = format!("client {name} cannot be reached at {address}: {error}");
            not_acted_on(cause, is_out_of_resources(&error))
        };
        let socket = client::connect(*address, self.source).map_err(unreachable)?;
        let refused = |mishap| {
            if let client::ReplyError::Refused(reason) = mishap {
                discard(reason, *address, name, &request.code());
            }
        };
        let answer = client::exchange(&socket, request, secret, PATIENCE, refused).await;
        let answer = answer.map_err(unreachable)?.unwrap_or_default();
        let reply = Packet::parse(&answer)
            .map_err(|_| format!("client {name} did not answer at {address}"))?;
        Ok(HomeReply {
            home: name.clone(),
            code: reply.code(),
            attributes: request.decode_reply(&reply, secret, &self.dictionary),
        })
    }
}

fn not_acted_on(cause: String, is_overload: bool) -> NetworkError {
    if is_overload {
        let was_sent = false;
        NetworkError::Overload { cause, was_sent }
    } else {
        NetworkError::NoAnswer(cause)
    }
}

/// Only an address of this machine can be bound.
fn is_ourselves(listening: SocketAddr, target: SocketAddr) -> bool {
    let is_local = || std::net::UdpSocket::bind((target.ip(), 0)).is_ok();
    listening == target
        || (listening.port() == target.port() && listening.ip().is_unspecified() && is_local())
}

fn find_connection(config: &Config, target: &NasTarget) -> Option<Entry> {
    let connected = &config.connected;
    match target {
        // Behind one NAT, only the port tells the devices of one client apart.
        NasTarget::Sender { client, source } => {
            let is_its = |entry: &Entry| *entry.client == **client;
            connected
                .find(|entry| is_its(entry) && entry.peer == *source)
                .or_else(|| connected.find(|entry| is_its(entry) && entry.peer.ip() == source.ip()))
        }
        NasTarget::Address(address) => {
            connected.find(|entry| entry.peer.ip() == address.to_canonical())
        }
        NasTarget::Name(name) => {
            let client = config
                .clients
                .named(name)
                .filter(|client| client.is_one_device())?;
            connected.find(|entry| entry.client == client.name)
        }
    }
}

fn find_client<'a>(config: &'a Config, target: &NasTarget) -> Result<(&'a Client, IpAddr), String> {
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
            None => Err(format!("{address} is not a client")),
        },
        NasTarget::Name(name) => match clients.named(name).filter(|client| {
            client.is_single_host() || (client.coa_over_connection && client.is_one_device())
        }) {
            Some(client) => Ok((client, client.address())),
            None => Err(format!(
                "no client with a single address is named \"{}\"",
                escaped(name)
            )),
        },
    }
}
