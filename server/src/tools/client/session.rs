//! One run of `radgate client`: sends the requests, and reports on them in radclient's words.

use std::cell::{Cell, RefCell};
use std::fmt::{self, Display, Formatter};
use std::io::{self, Write};
use std::sync::Arc;

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use radgate_radius::{Dictionary, Packet, PacketCode, Pair, PairList, SharedSecret};

use super::connection::Connection;
use super::request::OutgoingRequest;
use crate::net::outgoing::{Outgoing, ReplyError, RetryPolicy};
use crate::net::protocol_error::ProtocolError;
use crate::net::transport::{Connector, Transport};
use crate::telemetry::Discard;

pub(crate) struct Session<'a> {
    pub(crate) dictionary: &'a Dictionary,
    pub(crate) secret: &'a SharedSecret,
    pub(crate) transport: &'static dyn Transport,
    pub(crate) connector: Option<Arc<dyn Connector>>,
    pub(crate) retry: RetryPolicy,
    pub(crate) verbosity: Verbosity,
    pub(crate) summary: RefCell<Summary>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verbosity {
    Quiet,
    Packets,
    Attributes,
}

#[derive(Default)]
pub(crate) struct Summary {
    accepted: u64,
    rejected: u64,
    lost: u64,
    passed: u64,
    failed: u64,
}

impl Session<'_> {
    /// Sends each request `count` times, with up to `parallel` requests open.
    pub(crate) async fn run(
        &self,
        requests: &[OutgoingRequest],
        count: usize,
        parallel: usize,
    ) -> Result<()> {
        let taken = Cell::new(0);
        let next = || {
            let number = taken.replace(taken.get() + 1) / count;
            Some((number, requests.get(number)?))
        };
        try_join_all((0..parallel).map(|_| self.work(&next))).await?;
        Ok(())
    }

    async fn work<'e>(
        &self,
        next: &impl Fn() -> Option<(usize, &'e OutgoingRequest)>,
    ) -> Result<()> {
        let mut waiting = next();
        // A new source port for each round of identifiers, or the server would take a repeated
        // accounting record for a retransmission.
        while let Some((_, &OutgoingRequest { route, .. })) = waiting {
            let (connector, timeout) = (self.connector.as_deref(), self.retry.timeout);
            let opened = Connection::open(route, self.transport, connector, timeout).await;
            let mut connection = opened.with_context(|| match route.source {
                Some(source) => format!("cannot send from {source} to {}", route.server),
                None => format!("cannot send to {}", route.server),
            })?;
            let first: u8 = rand::random();
            for offset in 0..=u8::MAX {
                let Some((number, request)) = waiting.filter(|(_, request)| request.route == route)
                else {
                    break;
                };
                self.exchange(&mut connection, first.wrapping_add(offset), number, request)
                    .await?;
                waiting = next();
                if connection.closed.is_some() {
                    break;
                }
            }
            connection.close().await;
        }
        Ok(())
    }

    async fn exchange(
        &self,
        connection: &mut Connection,
        id: u8,
        number: usize,
        request: &OutgoingRequest,
    ) -> Result<()> {
        let (code, attributes) = (request.code, &request.attributes);
        let outgoing = Outgoing::new(code, id, attributes.iter(), self.secret, self.dictionary)?;
        let (local, server) = (connection.local, connection.route.server);
        let length = outgoing.bytes().len();
        let mut last_error = None;
        for _ in 0..self.retry.attempts {
            let line = format!("Sent {code} Id {id} from {local} to {server} length {length}");
            self.print_packet(&line, attributes)?;
            let note_error = |error| last_error = Some(error);
            let answer = connection.attempt(&outgoing, self.secret, self.retry.timeout, note_error);
            let Some(bytes) = answer
                .await
                .with_context(|| format!("cannot send to {server}"))?
            else {
                continue;
            };
            let reply = Packet::parse(&bytes)?;
            let (code, length) = (reply.code(), reply.bytes().len());
            let attributes = outgoing.decode_reply(&reply, self.secret, self.dictionary);
            let line = format!("Received {code} Id {id} from {server} to {local} length {length}");
            self.print_packet(&line, &attributes)?;
            self.check_reply(number, request, code, &attributes);
            return Ok(());
        }
        self.summary.borrow_mut().lost += 1;
        let cause = match &connection.closed {
            Some(closed) => format!("the connection has ended: {closed}"),
            None => cause_of_loss(last_error).to_owned(),
        };
        self.print_problem(
            number,
            &format!("No reply from server for ID {id}: {cause}"),
        );
        Ok(())
    }

    fn check_reply(
        &self,
        number: usize,
        request: &OutgoingRequest,
        code: PacketCode,
        reply: &PairList,
    ) {
        let mismatches = match (request.expected, &request.filter) {
            (Some(expected), _) if expected != code && code == PacketCode::PROTOCOL_ERROR => {
                let error = ProtocolError::of(reply);
                vec![format!("Expected {expected} got {error}")]
            }
            (Some(expected), _) if expected != code => {
                vec![format!("Expected {expected} got {code}")]
            }
            (_, Some(filter)) => filter
                .mismatches(reply, self.dictionary)
                .iter()
                .map(|mismatch| format!("Response for failed filter: {mismatch}"))
                .collect(),
            (_, None) => Vec::new(),
        };
        for mismatch in &mismatches {
            self.print_problem(number, &format!("{}: {mismatch}", request.file));
        }
        let mut summary = self.summary.borrow_mut();
        match code {
            PacketCode::ACCESS_CHALLENGE => {}
            PacketCode::ACCESS_REJECT
            | PacketCode::COA_NAK
            | PacketCode::DISCONNECT_NAK
            | PacketCode::PROTOCOL_ERROR => {
                summary.rejected += 1;
            }
            _ => summary.accepted += 1,
        }
        if mismatches.is_empty() {
            summary.passed += 1;
        } else {
            summary.failed += 1;
        }
    }

    fn print_packet(&self, line: &str, attributes: &[Pair]) -> io::Result<()> {
        let mut out = io::stdout().lock();
        if self.verbosity != Verbosity::Quiet {
            writeln!(out, "{line}")?;
        }
        if self.verbosity == Verbosity::Attributes {
            for pair in attributes {
                writeln!(out, "\t{}", self.describe(pair))?;
            }
        }
        Ok(())
    }

    /// radclient writes the tag even when it is 0, and scripts look for that.
    fn describe(&self, pair: &Pair) -> String {
        let described = self.dictionary.describe(pair);
        match self.dictionary.by_id(pair.id) {
            Some(attribute) if attribute.tagged && pair.tag == 0 => {
                described.replacen(" = ", ":0 = ", 1)
            }
            _ => described,
        }
    }

    fn print_problem(&self, number: usize, text: &str) {
        if self.verbosity != Verbosity::Quiet {
            eprintln!("({number}) {text}");
        }
    }
}

fn cause_of_loss(last: Option<ReplyError>) -> &'static str {
    match last {
        Some(ReplyError::Refused(Discard::WrongAuthenticator | Discard::WrongSignature)) => {
            "an answer came but failed verification, so the shared secret is probably wrong"
        }
        Some(ReplyError::Refused(Discard::SignatureMandatory)) => {
            "an answer came with EAP but without Message-Authenticator"
        }
        Some(ReplyError::Refused(Discard::StaleTimestamp)) => {
            "an answer came with an Event-Timestamp more than 5 minutes from our clock"
        }
        Some(ReplyError::Refused(Discard::Malformed)) => "what came was not a RADIUS packet",
        Some(ReplyError::Refused(_)) => "what came was no answer to this request",
        Some(ReplyError::Unreachable(io::ErrorKind::ConnectionRefused)) => {
            "nothing listens on that port"
        }
        Some(ReplyError::Unreachable(_)) => "the network says that it cannot be reached",
        None => {
            "a server stays silent if the shared secret is wrong, if this address is not its \
             client, or if it cannot do what was asked; its log says which"
        }
    }
}

impl Summary {
    pub(crate) fn is_success(&self) -> bool {
        self.lost == 0 && self.failed == 0
    }
}

impl Display for Summary {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        writeln!(out, "Packet summary:")?;
        [
            ("Accepted", self.accepted),
            ("Rejected", self.rejected),
            ("Lost", self.lost),
            ("Passed filter", self.passed),
            ("Failed filter", self.failed),
        ]
        .iter()
        .try_for_each(|(name, count)| writeln!(out, "\t{name:<14}: {count}"))
    }
}
