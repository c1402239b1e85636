//! Our side of an exchange in which we are the client.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::LazyLock;
use std::time::Duration;

use nix::errno::Errno;
use radgate_radius::codec::{self, EncodeError, Encoding, PacketWriter};
use radgate_radius::{
    Authenticator, Dictionary, Digests, MAX_PACKET_LENGTH, Packet, PacketCode, Pair, PairList,
    SharedSecret, Signature, Unchecked,
};
use tokio::net::UdpSocket;
use tokio::time::{Instant, timeout_at};

use super::datagram::allow_fragments;
use crate::telemetry::Discard;

/// For packets that have standard attributes only.
pub(crate) static BUILT_IN: LazyLock<Dictionary> = LazyLock::new(Dictionary::built_in);

/// A request as it goes on the wire.
#[derive(Clone)]
pub(crate) struct Outgoing {
    bytes: Vec<u8>,
    is_signed: bool,
}

impl Outgoing {
    pub(crate) fn new<'p>(
        code: PacketCode,
        identifier: u8,
        attributes: impl IntoIterator<Item = &'p Pair>,
        secret: &SharedSecret,
        dictionary: &Dictionary,
    ) -> Result<Self, EncodeError> {
        Self::write(code, identifier, attributes, secret, dictionary, true)
    }

    /// Leaves signing to [`Self::take_for_signing`], unless the authenticator depends on it.
    pub(crate) fn for_batch<'p>(
        code: PacketCode,
        identifier: u8,
        attributes: impl IntoIterator<Item = &'p Pair>,
        secret: &SharedSecret,
        dictionary: &Dictionary,
    ) -> Result<Self, EncodeError> {
        Self::write(
            code,
            identifier,
            attributes,
            secret,
            dictionary,
            !code.has_random_authenticator(),
        )
    }

    /// The packet, if the caller still has to sign it.
    pub(crate) fn take_for_signing(&mut self) -> Option<&mut [u8]> {
        let was_signed = std::mem::replace(&mut self.is_signed, true);
        (!was_signed).then_some(&mut self.bytes)
    }

    /// Everything but accounting gets a Message-Authenticator, and there is no switch for that.
    fn write<'p>(
        code: PacketCode,
        identifier: u8,
        attributes: impl IntoIterator<Item = &'p Pair>,
        secret: &SharedSecret,
        dictionary: &Dictionary,
        is_signed: bool,
    ) -> Result<Self, EncodeError> {
        let vector = if code.has_random_authenticator() {
            rand::random()
        } else {
            [0; 16]
        };
        let encoding = Encoding {
            dictionary,
            secret,
            vector: &vector,
        };
        let mut bytes = Vec::with_capacity(256);
        let signed = code != PacketCode::ACCOUNTING_REQUEST;
        let mut writer = PacketWriter::new(code, identifier, signed, encoding, &mut bytes);
        writer.add(attributes)?;
        let unsigned = writer.finish()?;
        if is_signed {
            unsigned.sign(secret);
        } else {
            unsigned.leave_to_batch();
        }
        Ok(Self { bytes, is_signed })
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn code(&self) -> PacketCode {
        PacketCode(self.bytes[0])
    }

    pub(crate) fn identifier(&self) -> u8 {
        self.bytes[1]
    }

    pub(crate) fn authenticator(&self) -> Authenticator {
        let mut authenticator = [0; 16];
        authenticator.copy_from_slice(&self.bytes[4..20]);
        authenticator
    }

    /// Whether `reply` is a genuine answer to this.
    pub(crate) fn check_reply(&self, reply: &[u8], secret: &SharedSecret) -> Result<(), Discard> {
        let packet = Packet::parse(reply).map_err(|_| Discard::Malformed)?;
        if packet.identifier() != self.identifier() {
            return Err(Discard::UnexpectedReply);
        }
        let vector = &self.authenticator();
        let digests = Unchecked {
            packet,
            secret,
            vector,
        }
        .check();
        verify_reply(&packet, self.code(), digests, secret).map(drop)
    }

    /// The attributes of a reply that has been verified.
    pub(crate) fn decode_reply(
        &self,
        reply: &Packet,
        secret: &SharedSecret,
        dictionary: &Dictionary,
    ) -> PairList {
        let vector = &self.authenticator();
        let mut attributes = PairList::new();
        attributes.reserve(8);
        codec::decode(
            reply,
            Encoding {
                dictionary,
                secret,
                vector,
            },
            &mut attributes,
        );
        attributes
    }
}

/// Judges a reply to a request of this code. Says whether it has a Message-Authenticator.
pub(crate) fn verify_reply(
    reply: &Packet,
    request: PacketCode,
    digests: Digests,
    secret: &SharedSecret,
) -> Result<bool, Discard> {
    if !digests.authenticator_matches {
        return Err(Discard::WrongAuthenticator);
    }
    if !reply.code().answers(request) && reply.code() != PacketCode::PROTOCOL_ERROR {
        return Err(Discard::UnexpectedReply);
    }
    // RFC 5176 section 6.3.
    if request.changes_authorization() && !reply.is_current(jiff::Timestamp::now().as_second()) {
        return Err(Discard::StaleTimestamp);
    }
    let mut signature = digests.signature;
    if signature == Signature::Wrong && request == PacketCode::ACCOUNTING_REQUEST {
        // No RFC defines it here, and FreeRADIUS computes it over zeros.
        signature = reply.signature(secret, &[0; 16]);
    }
    match signature {
        Signature::Wrong => Err(Discard::WrongSignature),
        Signature::Absent if reply.has_eap_message() => Err(Discard::SignatureMandatory),
        _ => Ok(signature == Signature::Valid),
    }
}

/// How often a request is sent, and how long each copy is waited for.
#[derive(Clone, Copy)]
pub(crate) struct RetryPolicy {
    pub(crate) attempts: u32,
    pub(crate) timeout: Duration,
}

/// Something that came instead of a genuine reply.
#[derive(Clone, Copy)]
pub(crate) enum ReplyError {
    Refused(Discard),
    /// By ICMP, which anyone can forge, so the wait goes on.
    Unreachable(io::ErrorKind),
}

/// A socket that the kernel lets hear from `peer` only.
pub(crate) fn connect_udp(peer: SocketAddr, source: Option<IpAddr>) -> io::Result<UdpSocket> {
    let any: IpAddr = match peer {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = std::net::UdpSocket::bind((source.unwrap_or(any), 0))?;
    allow_fragments(&socket)?;
    socket.connect(peer)?;
    socket.set_nonblocking(true)?;
    UdpSocket::from_std(socket)
}

/// Sends one request until a genuine reply comes. `heard` is told of whatever else does.
pub(crate) async fn exchange_over_udp(
    socket: &UdpSocket,
    request: &Outgoing,
    secret: &SharedSecret,
    retries: RetryPolicy,
    mut heard: impl FnMut(ReplyError),
) -> io::Result<Option<Vec<u8>>> {
    let mut buffer = vec![0; MAX_PACKET_LENGTH];
    for _ in 0..retries.attempts {
        // An error here may only be the ICMP answer to an earlier copy.
        if socket.send(request.bytes()).await.is_err() {
            socket.send(request.bytes()).await?;
        }
        let deadline = Instant::now() + retries.timeout;
        while let Ok(received) = timeout_at(deadline, socket.recv(&mut buffer)).await {
            let length = match received {
                Ok(length) => length,
                Err(error) => {
                    heard(ReplyError::Unreachable(error.kind()));
                    continue;
                }
            };
            match request.check_reply(&buffer[..length], secret) {
                Ok(()) => return Ok(Some(buffer[..length].to_vec())),
                Err(reason) => heard(ReplyError::Refused(reason)),
            }
        }
    }
    Ok(None)
}

/// This machine has no file, port or memory left for a socket or a packet.
pub(crate) fn is_out_of_resources(error: &io::Error) -> bool {
    use Errno::{EADDRINUSE, EAGAIN, EMFILE, ENFILE, ENOBUFS, ENOMEM};
    matches!(
        error.raw_os_error().map(Errno::from_raw),
        Some(EMFILE | ENFILE | ENOBUFS | ENOMEM | EADDRINUSE | EAGAIN)
    )
}
