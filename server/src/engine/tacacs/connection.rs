//! One device's connection, with one session or, in single-connection mode, many at a time.

use std::fmt::Display;
use std::net::SocketAddr;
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
use super::errand::Errand;
use super::login::{Login, Step};
use crate::config::{Config, Listen};
use crate::engine::caller::Caller;
use crate::engine::{Discard, Phase, Server, discard};
use crate::net::stream::{Link, Stream, Transport};

const MAX_SESSIONS: usize = 64;
/// How long a person may take over a prompt.
const TYPING_TIME: Duration = Duration::from_mins(2);

struct Connection {
    errand: Errand,
    listen: Listen,
    caller: Caller,
    stream: Stream,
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
    server: Arc<Server>,
    mut phase: watch::Receiver<Phase>,
    config: Arc<Config>,
    listen: Listen,
    caller: Caller,
    link: Link,
) {
    let client = match config
        .clients
        .identify(caller.peer.ip(), caller.proof.as_ref())
    {
        Ok(client) => client,
        Err(cause) => return discard(Discard::UnknownClient, caller.peer, "", &cause),
    };
    let destination: SocketAddr = link.local_address().unwrap_or(listen.binding.address);
    let errand = Errand {
        server,
        config,
        client,
        site: listen.site,
        source: caller.peer,
        destination: crate::net::udp::unmapped(destination),
    };
    let mut connection = Connection {
        errand,
        stream: link.into_stream(),
        incoming: BytesMut::new(),
        read_deadline: Some(Instant::now() + listen.limits.stall_timeout),
        last_active: Instant::now(),
        is_single_connect: None,
        takes_packets: true,
        sessions: HashMap::default(),
        running: FuturesUnordered::new(),
        listen,
        caller,
    };
    // The handshake may have waited through a reload.
    phase.mark_changed();
    connection.run(&mut phase).await;
    // Half-done work, such as storing a record, goes on although nobody hears of it.
    while connection.running.next().await.is_some() {}
    let _ = timeout(
        connection.listen.limits.stall_timeout,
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
                        return self.errand.discard(Discard::UnknownClient, &cause);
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
        let patience = self.listen.limits.idle_timeout;
        (self.sessions.is_empty() && !patience.is_zero()).then(|| self.last_active + patience)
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

    async fn follow_reload(&mut self) -> Result<(), String> {
        let config = self.errand.server.config.load_full();
        let Some(listen) = config.successor_of(&self.listen).cloned() else {
            self.takes_packets = false;
            return Ok(());
        };
        self.errand.client = self
            .caller
            .identify_again(&self.listen, &listen, &config)
            .await?;
        self.errand.site = listen.site;
        self.errand.config = config;
        self.listen = listen;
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
                .get_or_insert(Instant::now() + self.listen.limits.stall_timeout);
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
            self.errand.discard(Discard::Unsupported, &unsupported);
            let mut reply = if unsupported.is_known_flow() {
                Reply::fail("")
            } else {
                Reply::error()
            };
            reply.message = unsupported.to_string().into();
            return Some(reply);
        }
        if self.sessions.len() >= MAX_SESSIONS {
            self.errand.discard(
                Discard::Overloaded,
                &format_args!("{MAX_SESSIONS} sessions are open on one connection"),
            );
            return Some(Reply::error());
        }
        self.sessions.insert(header.session, Session::Running);
        let errand = self.errand.clone();
        self.running.push(Box::pin(async move {
            (header, answer(header, &body, login, &errand).await)
        }));
        None
    }

    /// Says whether the connection is still of use.
    async fn send(&mut self, request: Header, reply: &Reply) -> bool {
        let body = reply.encode(request.kind).or_else(|error| {
            self.errand.discard(Discard::SendFailed, &error);
            Reply::error().encode(request.kind)
        });
        let is_single_connect = self.is_single_connect == Some(true);
        let packet = request.answer(body.unwrap_or_default(), self.key(), is_single_connect);
        self.write(&packet).await
    }

    async fn write(&mut self, packet: &[u8]) -> bool {
        self.last_active = Instant::now();
        let sent = timeout(
            self.listen.limits.stall_timeout,
            self.stream.write_all(packet),
        )
        .await;
        if sent.is_err() {
            self.errand
                .discard(Discard::Stalled, &"the peer stopped reading");
        }
        matches!(sent, Ok(Ok(())))
    }

    fn key(&self) -> Option<&[u8]> {
        let client = self.errand.config.clients.get(self.errand.client);
        (self.listen.transport != Transport::Tls).then(|| client.secret.expose())
    }

    /// RFC 8907 section 4.4: the sessions that are running still get their replies.
    fn refuse(&mut self, reason: Discard, detail: &dyn Display) {
        self.errand.discard(reason, detail);
        self.takes_packets = false;
    }
}

async fn answer(header: Header, body: &[u8], login: Option<Login>, errand: &Errand) -> Step {
    let reply = match (Request::parse(header, body), login) {
        (Ok(Request::Start(start)), _) => return Login::start(start, errand).await,
        (Ok(Request::Continue(next)), Some(login)) => return login.go_on(next.typed, errand).await,
        (Ok(Request::Authorization(caller, arguments)), _) => {
            match attributes::of_request(&caller, &arguments) {
                Some(attributes) => errand.authorize(attributes).await,
                None => Reply::fail("A request has one command"),
            }
        }
        (Ok(Request::Accounting(Some(record), caller, arguments)), _) => {
            match attributes::of_record(record, &caller, &arguments) {
                Some(attributes) => errand.account(attributes).await,
                None => Reply::error(),
            }
        }
        (Ok(Request::Accounting(None, ..)), _) => {
            errand.discard(Discard::Unsupported, &"a record's flags are not valid");
            Reply::error()
        }
        _ => Reply::error(),
    };
    (reply, None)
}
