//! One device's connection, with one session or, in single-connection mode, many at a time.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use radgate_pipeline::BoxFuture;
use radgate_tacacs::{HEADER_LENGTH, Header, Kind, Malformed, Reply, Request, check_options};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::bytes::{Buf, BytesMut};

use super::attributes;
use super::context::TacacsContext;
use super::login::{Login, Step};
use crate::engine::peer::{AfterReload, Peer};
use crate::engine::server::Phase;
use crate::net::stream::{CloseReason, Stream};
use crate::telemetry::Discard;

const MAX_SESSIONS: usize = 64;
/// How long a person may take over a prompt.
const TYPING_TIME: Duration = Duration::from_mins(2);

struct Connection {
    peer: Arc<Peer>,
    stream: Box<dyn Stream>,
    incoming: BytesMut,
    /// When the first packet, or one that has begun to arrive, must be whole.
    read_deadline: Option<Instant>,
    last_active: Instant,
    /// The first packet decides (RFC 8907 section 4.3).
    is_single_connect: Option<bool>,
    takes_packets: bool,
    sessions: HashMap<u32, Session>,
    running: FuturesUnordered<BoxFuture<'static, (Header, Step)>>,
}

enum Session {
    Running,
    Prompted {
        login: Login,
        next_sequence: u8,
        until: Instant,
    },
}

pub(in crate::engine) async fn serve(
    peer: Peer,
    stream: Box<dyn Stream>,
    mut phase: watch::Receiver<Phase>,
) {
    let mut connection = Connection {
        stream,
        incoming: BytesMut::new(),
        read_deadline: Some(Instant::now() + peer.listen.limits.stall_timeout),
        last_active: Instant::now(),
        is_single_connect: None,
        takes_packets: true,
        sessions: HashMap::default(),
        running: FuturesUnordered::new(),
        peer: Arc::new(peer),
    };
    connection.run(&mut phase).await;
    // Half-done work, such as storing a record, goes on although nobody hears of it.
    while connection.running.next().await.is_some() {}
    let _ = timeout(
        connection.peer.listen.limits.stall_timeout,
        connection.stream.shutdown(),
    )
    .await;
}

impl Connection {
    async fn run(&mut self, phase: &mut watch::Receiver<Phase>) {
        while !self.is_finished() {
            let deadline = self.next_deadline();
            tokio::select! {
                biased;
                Ok(()) = phase.changed() => {
                    if *phase.borrow_and_update() == Phase::Stopping {
                        self.takes_packets = false;
                    } else if let Err(cause) = self.follow_reload().await {
                        return self.peer.discard(Discard::UnknownClient, &cause);
                    }
                }
                Some((header, (reply, login))) = self.running.next() => {
                    self.sessions.remove(&header.session);
                    // RFC 8907 section 4.1: a sequence number never wraps.
                    let next_sequence = header.sequence.saturating_add(2);
                    if let Some(login) = login.filter(|_| next_sequence < u8::MAX) {
                        let until = Instant::now() + TYPING_TIME;
                        self.sessions.insert(header.session, Session::Prompted { login, next_sequence, until });
                    }
                    if !self.send(header, &reply).await {
                        return;
                    }
                }
                () = sleep_until(deadline), if self.takes_packets => self.expire(),
                read = self.stream.read_buf(&mut self.incoming), if self.takes_packets => match read {
                    Ok(1..) => self.take_packets().await,
                    _ => self.takes_packets = false,
                },
            }
        }
    }

    fn is_finished(&self) -> bool {
        let has_had_its_session = self.is_single_connect == Some(false) && self.sessions.is_empty();
        self.running.is_empty() && (!self.takes_packets || has_had_its_session)
    }

    fn idle_deadline(&self) -> Option<Instant> {
        let timeout = self.peer.listen.limits.idle_timeout;
        (self.sessions.is_empty() && !timeout.is_zero()).then(|| self.last_active + timeout)
    }

    fn next_deadline(&self) -> Instant {
        let prompts = self.sessions.values().filter_map(|session| match session {
            Session::Prompted { until, .. } => Some(*until),
            Session::Running => None,
        });
        let all = prompts
            .chain(self.read_deadline)
            .chain(self.idle_deadline());
        all.min().unwrap_or_else(|| Instant::now() + TYPING_TIME)
    }

    fn expire(&mut self) {
        let now = Instant::now();
        if self.read_deadline.is_some_and(|deadline| deadline <= now) {
            self.refuse(Discard::Stalled, &"no whole packet came in time");
        }
        if self.idle_deadline().is_some_and(|deadline| deadline <= now) {
            self.takes_packets = false;
        }
        let is_overdue =
            |session: &Session| matches!(session, Session::Prompted { until, .. } if *until <= now);
        self.sessions.retain(|_, session| !is_overdue(session));
    }

    async fn follow_reload(&mut self) -> Result<(), CloseReason> {
        match self.peer.after_reload().await? {
            AfterReload::Unchanged => {}
            AfterReload::ListenerGone => self.takes_packets = false,
            AfterReload::Identified(peer) => self.peer = peer.into(),
        }
        Ok(())
    }

    async fn take_packets(&mut self) {
        while self.takes_packets
            && let Some(&start) = self.incoming.first_chunk()
        {
            let body_length = match Header::parse_body_length(&start) {
                Ok(length) => length,
                Err(error) => return self.refuse(Discard::Malformed, &error),
            };
            if self.incoming.len() < HEADER_LENGTH + body_length {
                break;
            }
            self.incoming.advance(HEADER_LENGTH);
            let body = self.incoming.split_to(body_length).to_vec();
            (self.read_deadline, self.last_active) = (None, Instant::now());
            match Header::parse(&start) {
                Ok(header) => {
                    if let Some(refusal) = self.take_packet(header, body) {
                        self.takes_packets &= self.send(header, &refusal).await;
                    }
                }
                // Nothing shows that the sender knows the key, so it does not keep the connection.
                Err(unknown_kind) => {
                    self.refuse(Discard::Malformed, &unknown_kind);
                    self.write(&Header::answer_unknown_kind(&start)).await;
                }
            }
        }
        if !self.incoming.is_empty() {
            self.read_deadline
                .get_or_insert(Instant::now() + self.peer.listen.limits.stall_timeout);
        }
    }

    /// Starts the work, or gives the reply that refuses it.
    fn take_packet(&mut self, header: Header, mut body: Vec<u8>) -> Option<Reply> {
        let is_first = self.is_single_connect.is_none();
        let is_single_connect = *self
            .is_single_connect
            .get_or_insert(header.is_single_connect);
        match (self.key(), header.is_clear) {
            (Some(key), false) => header.obfuscate(&mut body, key),
            (None, true) => {}
            (Some(_), true) => {
                self.refuse(Discard::Unobfuscated, &"");
                return None;
            }
            // RFC 9887 section 4.
            (None, false) => {
                self.refuse(
                    Discard::Malformed,
                    &"over TLS a body must not be obfuscated",
                );
                return Some(Reply::error());
            }
        }
        let is_abort = match Request::parse(header, &body) {
            Ok(request) => matches!(request, Request::Continue(next) if next.is_abort),
            // An error in reply would let a stranger guess the key at leisure.
            Err(Malformed::Lengths) if !header.is_clear => {
                self.refuse(Discard::WrongKey, &"");
                return None;
            }
            Err(error) => {
                self.refuse(Discard::Malformed, &error);
                return Some(Reply::error());
            }
        };
        let login = match self.sessions.remove(&header.session) {
            Some(Session::Prompted {
                login,
                next_sequence,
                ..
            }) if header.sequence == next_sequence && header.kind == Kind::Authentication => {
                Some(login)
            }
            None if header.sequence == 1 && (is_first || is_single_connect) => None,
            // The prompt has lapsed, which is no reason to end the other sessions.
            None if header.kind == Kind::Authentication
                && header.sequence % 2 == 1
                && header.sequence < u8::MAX =>
            {
                return (!is_abort).then(Reply::error);
            }
            _ => {
                self.refuse(Discard::Malformed, &"a packet is out of sequence");
                return None;
            }
        };
        if is_abort {
            return None;
        }
        if let Err(unsupported) = check_options(header, &body) {
            self.peer.discard(Discard::Unsupported, &unsupported);
            let mut reply = if unsupported.is_known_flow() {
                Reply::fail("")
            } else {
                Reply::error()
            };
            reply.message = unsupported.to_string().into();
            return Some(reply);
        }
        if self.sessions.len() >= MAX_SESSIONS {
            self.peer.discard(
                Discard::Overloaded,
                &format_args!("{MAX_SESSIONS} sessions are open on one connection"),
            );
            return Some(Reply::error());
        }
        self.sessions.insert(header.session, Session::Running);
        let context = TacacsContext {
            peer: self.peer.clone(),
        };
        self.running.push(Box::pin(async move {
            (header, answer(header, &body, login, &context).await)
        }));
        None
    }

    /// Says whether the connection is still of use.
    async fn send(&mut self, request: Header, reply: &Reply) -> bool {
        let body = reply.encode(request.kind).or_else(|error| {
            self.peer.discard(Discard::SendFailed, &error);
            Reply::error().encode(request.kind)
        });
        let is_single_connect = self.is_single_connect == Some(true);
        let packet = request.answer(body.unwrap_or_default(), self.key(), is_single_connect);
        self.write(&packet).await
    }

    async fn write(&mut self, packet: &[u8]) -> bool {
        self.last_active = Instant::now();
        let sent = timeout(
            self.peer.listen.limits.stall_timeout,
            self.stream.write_all(packet),
        )
        .await;
        if sent.is_err() {
            self.peer
                .discard(Discard::Stalled, &"the peer stopped reading");
        }
        matches!(sent, Ok(Ok(())))
    }

    fn key(&self) -> Option<&[u8]> {
        // RFC 9887 section 4: where the transport protects a body, it is not obfuscated.
        let is_protected = self.peer.listen.transport.fixed_secret().is_some();
        (!is_protected).then(|| self.peer.client().secret.expose())
    }

    /// RFC 8907 section 4.4: the sessions that are running still get their replies.
    fn refuse(&mut self, reason: Discard, detail: &dyn Display) {
        self.peer.discard(reason, detail);
        self.takes_packets = false;
    }
}

async fn answer(
    header: Header,
    body: &[u8],
    login: Option<Login>,
    context: &TacacsContext,
) -> Step {
    let reply = match (Request::parse(header, body), login) {
        (Ok(Request::Start(start)), _) => return Login::start(start, context).await,
        (Ok(Request::Continue(next)), Some(login)) => {
            return login.go_on(next.typed, context).await;
        }
        (Ok(Request::Authorization(caller, arguments)), _) => {
            match attributes::of_request(&caller, &arguments) {
                Some(attributes) => context.authorize(attributes).await,
                None => Reply::fail("A request has one command"),
            }
        }
        (Ok(Request::Accounting(Some(record), caller, arguments)), _) => {
            match attributes::of_record(record, &caller, &arguments) {
                Some(attributes) => context.account(attributes).await,
                None => Reply::error(),
            }
        }
        (Ok(Request::Accounting(None, ..)), _) => {
            context
                .peer
                .discard(Discard::Unsupported, &"a record's flags are not valid");
            Reply::error()
        }
        _ => Reply::error(),
    };
    (reply, None)
}
