use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use radgate_radius::{Dictionary, Digests, Packet, PacketCode, Pair, PairList, known};
use tokio::sync::Notify;

use super::admission::Permit;
use super::channel::{Channel, Claim};
use super::failure::Failure;
use super::health::{Duty, Health, Standing};
use super::monitor;
use super::resolver::Resolver;
use super::trunk::Trunk;
use crate::config::{HomeSettings, HostAndPort};
use crate::net::client::{BUILT_IN, Outgoing, verify_reply};
use crate::net::stream::{Connector, Transport};
use crate::telemetry::Discard;

/// RFC 5080 section 2.2.1. The client's own retransmissions stop at our duplicate cache, so
/// making up for a lost packet is our job.
const FIRST_RETRANSMISSION: Duration = Duration::from_secs(2);

/// One port of one home server: its sockets, and what we know of it.
pub(super) struct Endpoint {
    pub(super) settings: Arc<HomeSettings>,
    resolver: Arc<Resolver>,
    channels: Mutex<Vec<Arc<Channel>>>,
    /// Over TCP and TLS, this takes the place of the channels.
    trunk: Option<Trunk>,
    outstanding: Arc<AtomicUsize>,
    health: Mutex<Watched>,
    pub(super) health_changed: Arc<Notify>,
    /// What `require_message_authenticator = "auto"` has become.
    signs_replies: OnceLock<bool>,
}

struct Watched {
    health: Health,
    has_monitor: bool,
}

impl Endpoint {
    pub(super) fn new(
        settings: Arc<HomeSettings>,
        address: &HostAndPort,
        connector: Option<Arc<Connector>>,
    ) -> Self {
        Self {
            resolver: Resolver::new(
                address.clone(),
                settings.source_address,
                settings.resolve_interval,
            ),
            channels: Mutex::default(),
            trunk: (settings.transport != Transport::Udp).then(|| Trunk::new(connector)),
            outstanding: Arc::default(),
            health: Mutex::new(Watched {
                health: Health::new(settings.health, Instant::now()),
                has_monitor: false,
            }),
            health_changed: Arc::default(),
            signs_replies: OnceLock::new(),
            settings,
        }
    }

    pub(super) fn trunk(&self) -> Option<&Trunk> {
        self.trunk.as_ref()
    }

    pub(super) fn standing(&self) -> Standing {
        self.health.lock().health.standing()
    }

    pub(super) fn outstanding(&self) -> usize {
        self.outstanding.load(Ordering::Relaxed)
    }

    pub(super) async fn address(&self) -> Result<SocketAddr, Failure> {
        self.resolver.address().await.ok_or(Failure::Unresolved)
    }

    /// Sends a request and waits for its reply, for the response window at most.
    pub(super) async fn exchange<'p>(
        self: &Arc<Self>,
        address: SocketAddr,
        permit: &mut Permit<'_>,
        code: PacketCode,
        attributes: impl Iterator<Item = &'p Pair>,
        dictionary: &Dictionary,
    ) -> Result<(PacketCode, PairList), Failure> {
        if let Some(trunk) = &self.trunk {
            let exchange = trunk.exchange(
                self,
                &self.outstanding,
                permit,
                code,
                attributes,
                dictionary,
            );
            // Boxed, so that it adds nothing to the size of a request that goes over UDP.
            return Box::pin(exchange).await;
        }
        let sent = Instant::now();
        if permit.is_overdue(sent) {
            return Err(Failure::Overdue);
        }
        let (mut claim, packet) = self.prepare(address, code, attributes, dictionary)?;
        let window = self.settings.response_window;
        let mut pause = FIRST_RETRANSMISSION.min(window / 2);
        let mut waited = Duration::ZERO;
        while waited < window {
            if waited.is_zero() || permit.may_retransmit(Instant::now()) {
                claim.send(&packet);
            }
            waited = window.min(waited + pause);
            pause *= 2;
            if let Some(answer) = claim.reply_by(sent + waited).await {
                let (answer, now) = (answer?, Instant::now());
                permit.answered(now);
                self.update_health(|health| health.replied(now));
                let reply = Packet::parse(&answer).map_err(|_| Failure::Silent)?;
                return Ok((
                    reply.code(),
                    packet.decode_reply(&reply, &self.settings.secret, dictionary),
                ));
            }
        }
        let now = Instant::now();
        self.update_health(|health| health.timed_out(sent, now));
        Err(permit.silence(now))
    }

    /// Whether it answers Status-Server, which is never retransmitted (RFC 5997 section 4.1).
    pub(super) async fn probe(self: &Arc<Self>) -> bool {
        let name = [Pair::new(known::NAS_IDENTIFIER, "radgate")];
        let patience = self
            .settings
            .response_window
            .min(self.settings.health.check_interval);
        if let Some(trunk) = &self.trunk {
            return trunk.probe(patience).await;
        }
        let asked = self.address().await.and_then(|address| {
            let (mut claim, packet) =
                self.prepare(address, PacketCode::STATUS_SERVER, name.iter(), &BUILT_IN)?;
            claim.send(&packet);
            Ok(claim)
        });
        match asked {
            Ok(mut claim) => claim
                .reply_by(Instant::now() + patience)
                .await
                .is_some_and(|answer| answer.is_ok()),
            Err(_) => false,
        }
    }

    fn prepare<'p>(
        self: &Arc<Self>,
        address: SocketAddr,
        code: PacketCode,
        attributes: impl Iterator<Item = &'p Pair>,
        dictionary: &Dictionary,
    ) -> Result<(Claim, Outgoing), Failure> {
        let claim = self.claim_identifier(address)?;
        let packet = Outgoing::for_batch(
            code,
            claim.identifier(),
            attributes,
            &self.settings.secret,
            dictionary,
        )?;

        Ok((claim, packet))
    }

    /// Opens another socket when all 256 identifiers of the others are taken.
    fn claim_identifier(self: &Arc<Self>, address: SocketAddr) -> io::Result<Claim> {
        let mut channels = self.channels.lock();
        loop {
            let mut usable = channels.iter().filter(|channel| channel.peer() == address);
            if let Some(claim) = usable.find_map(|channel| channel.claim(&self.outstanding)) {
                return Ok(claim);
            }
            channels.push(Channel::open(address, self)?);
        }
    }

    /// Forgets the socket if no request is using it, and says whether it did.
    pub(super) fn close_if_idle(&self, channel: &Arc<Channel>) -> bool {
        let mut channels = self.channels.lock();
        let is_idle = channel.is_idle();
        channels.retain(|other| !(is_idle && Arc::ptr_eq(other, channel)));
        is_idle
    }

    /// Checks a reply against the request that it claims to answer.
    pub(super) fn verify(
        &self,
        reply: &Packet,
        request: PacketCode,
        digests: Digests,
    ) -> Result<(), Discard> {
        let signed = verify_reply(reply, request, digests, &self.settings.secret)?;
        let is_judged = request == PacketCode::ACCESS_REQUEST && !reply.has_eap_message();
        let needs_signature = match reply.code() {
            // It says nothing of how the server signs the outcome of a login, so it teaches nothing.
            PacketCode::PROTOCOL_ERROR => {
                let setting = self.settings.require_message_authenticator;
                is_judged && setting.or_learned(&self.signs_replies) == Some(true)
            }
            _ => is_judged && self.requires_signature(signed),
        };
        if needs_signature && !signed {
            return Err(Discard::SignatureRequired);
        }
        Ok(())
    }

    /// At `"auto"`, the first verified reply without EAP decides.
    fn requires_signature(&self, reply_is_signed: bool) -> bool {
        let setting = self.settings.require_message_authenticator;
        setting.or_learned(&self.signs_replies).unwrap_or_else(|| {
            *self.signs_replies.get_or_init(|| {
                let level = if reply_is_signed { log::Level::Info } else { log::Level::Warn };
                let name = &self.settings.name;
                log::log!(
                    level,
                    "home server {name}: require_message_authenticator is {reply_is_signed} from now on, \
                     judging by its first reply"
                );
                reply_is_signed
            })
        })
    }

    /// Logs a change of standing, and sees to it that a server that is not alive has a monitor.
    pub(super) fn update_health(self: &Arc<Self>, update: impl FnOnce(&mut Health)) {
        let mut watched = self.health.lock();
        let before = watched.health.standing();
        update(&mut watched.health);
        if self.log_change(before, watched.health.standing()) {
            self.health_changed.notify_one();
            if !std::mem::replace(&mut watched.has_monitor, true) {
                tokio::spawn(monitor::watch(Arc::downgrade(self)));
            }
        }
    }

    /// For the monitor, which must end when this is [`Duty::None`].
    pub(super) fn next_duty(&self) -> Duty {
        let mut watched = self.health.lock();
        let before = watched.health.standing();
        let duty = watched.health.duty(Instant::now());
        watched.has_monitor = duty != Duty::None;
        self.log_change(before, watched.health.standing());
        duty
    }

    fn log_change(&self, before: Standing, after: Standing) -> bool {
        let (name, address) = (&self.settings.name, &self.resolver.target);
        match after {
            _ if after == before => return false,
            Standing::Alive => log::info!("home server {name} ({address}) is alive"),
            Standing::Zombie => {
                log::warn!("home server {name} ({address}) is a zombie: it has stopped answering");
            }
            Standing::Dead => {
                log::error!("home server {name} ({address}) is dead, and gets no more requests");
            }
        }
        true
    }
}
