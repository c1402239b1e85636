//! The task that keeps one connection to a home server: it connects, moves the packets, watches
//! for silence, and connects again.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use radgate_radius::Packet;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use super::endpoint::Endpoint;
use super::trunk::LineState;
use super::watchdog::{Alarm, Watchdog};
use crate::config::HomeSettings;
use crate::net::stream::{self, Closed, Connector, Link, Proof, Questions};
use crate::telemetry::{Discard, discard};

const FIRST_PAUSE: Duration = Duration::from_millis(500);
/// A connection that lasts this long was sound, even if nothing was said on it.
const PROBATION: Duration = Duration::from_secs(30);
/// A connection beyond `min_connections` closes when it has had no request for this long.
const IDLE_TIME: Duration = Duration::from_secs(30);

pub(super) struct Line {
    /// Weak, so that a reload that drops the home server ends the line.
    endpoint: Weak<Endpoint>,
    settings: Arc<HomeSettings>,
    number: usize,
    connector: watch::Receiver<Option<Arc<Connector>>>,
    /// Whether the server has answered since the last attempt to connect.
    has_answered: bool,
}

struct Connection {
    link: Link,
    peer: SocketAddr,
    questions: Arc<Questions>,
    /// Over TLS: what the server showed, and who judged it.
    trust: Option<(Proof, Arc<Connector>)>,
}

impl Line {
    pub(super) fn new(
        endpoint: &Arc<Endpoint>,
        number: usize,
        connector: watch::Receiver<Option<Arc<Connector>>>,
    ) -> Self {
        Self {
            endpoint: Arc::downgrade(endpoint),
            settings: endpoint.settings.clone(),
            number,
            connector,
            has_answered: false,
        }
    }

    pub(super) async fn keep(mut self) {
        let longest_pause = self.settings.health.check_interval.max(FIRST_PAUSE);
        let (mut pause, mut last_failure) = (FIRST_PAUSE, None);
        while self.endpoint.strong_count() > 0 {
            self.set_state(LineState::Connecting);
            self.has_answered = false;
            let began = Instant::now();
            let (ending, was_sound) = match self.connect().await {
                Ok(connection) => {
                    let opened = Instant::now();
                    let ending = self.work(connection, last_failure.is_some()).await;
                    (ending, self.has_answered || opened.elapsed() > PROBATION)
                }
                Err(cause) => (Err(cause), false),
            };
            let name = &self.settings.name;
            match ending {
                Ok(()) => break,
                Err(cause) if was_sound => {
                    log::info!("home server {name}: a connection has ended: {cause}");
                    (pause, last_failure) = (FIRST_PAUSE, None);
                    // Requests are held meanwhile, since a server may well close what is idle.
                    sleep_until(began + FIRST_PAUSE).await;
                }
                Err(cause) => {
                    if last_failure.as_ref() != Some(&cause) {
                        log::warn!("home server {name}: cannot connect, and keep trying: {cause}");
                    }
                    self.set_state(LineState::Down(cause.clone()));
                    last_failure = Some(cause);
                    // Spread out, so that a server that restarts is not met by everyone at once.
                    sleep(pause.mul_f64(rand::random_range(1.0..1.25))).await;
                    pause = longest_pause.min(pause * 2);
                }
            }
            if self.is_extra() {
                break;
            }
        }
        self.set_state(LineState::Unused);
    }

    fn is_extra(&self) -> bool {
        self.number >= self.settings.min_connections
    }

    fn set_state(&self, state: LineState) {
        let endpoint = self.endpoint.upgrade();
        if let Some(trunk) = endpoint.as_ref().and_then(|endpoint| endpoint.trunk()) {
            trunk.set_state(self.number, state);
        }
    }

    async fn connect(&mut self) -> Result<Connection, String> {
        let endpoint = self.endpoint.upgrade().ok_or("a reload has replaced it")?;
        let peer = endpoint
            .address()
            .await
            .map_err(|failure| format!("it {failure}"))?;
        drop(endpoint);
        let connector = self.connector.borrow_and_update().clone();
        let (source, patience) = (self.settings.source_address, self.settings.stall_timeout);
        let (link, proof) = stream::connect(peer, source, connector.as_deref(), patience).await?;
        Ok(Connection {
            link,
            peer,
            questions: Questions::new(self.settings.secret.clone()),
            trust: proof.zip(connector),
        })
    }

    /// Ends well when the line is no longer needed.
    async fn work(&mut self, mut connection: Connection, is_retry: bool) -> Result<(), String> {
        self.set_state(LineState::Open(connection.questions.clone()));
        if is_retry && self.settings.health.probes {
            // Its answer brings the server back into use.
            connection.questions.probe(self.settings.response_window);
        } else if let Some(endpoint) = self.endpoint.upgrade().filter(|_| is_retry) {
            endpoint.update_health(|health| health.replied(Instant::now().into()));
        }
        let outcome = self.move_packets(&mut connection).await;
        // In this order, or a request that is sent again could take this line for a full one.
        self.set_state(LineState::Connecting);
        connection.questions.close();
        if outcome.is_ok() {
            self.set_state(LineState::Unused);
            // The number may be another line's from here on.
            self.endpoint = Weak::new();
            connection.link.close().await;
        }
        outcome.map_err(|closed| closed.to_string())
    }

    async fn move_packets(&mut self, connection: &mut Connection) -> Result<(), Closed> {
        let questions = connection.questions.clone();
        let settings = self.settings.clone();
        let mut watchdog = Watchdog::new(settings.health, settings.response_window, Instant::now());
        let mut watchdog_timer = pin!(sleep_until(watchdog.due()));
        let (mut idle_timer, mut is_in_use) = (pin!(sleep(IDLE_TIME)), false);
        loop {
            tokio::select! {
                biased;
                reloaded = self.connector.changed() => match reloaded {
                    Ok(()) => self.check_again(connection).await?,
                    Err(_) => return Ok(()),
                },
                requests = questions.unsent() => {
                    is_in_use |= !questions.is_idle();
                    connection.link.queue(&requests);
                }
                received = connection.link.receive() => {
                    if self.handle(&received?, connection)? {
                        if watchdog.heard(Instant::now()) {
                            self.set_state(LineState::Open(questions.clone()));
                        }
                        if watchdog.due() < watchdog_timer.deadline() {
                            watchdog_timer.as_mut().reset(watchdog.due());
                        }
                    }
                    tokio::task::consume_budget().await;
                }
                () = &mut watchdog_timer, if settings.health.probes => {
                    match watchdog.advance(Instant::now()) {
                        Some(Alarm::Probe) => questions.probe(settings.response_window),
                        Some(Alarm::Suspect) => self.set_state(LineState::Suspect(questions.clone())),
                        Some(Alarm::Close) => {
                            return Err(Closed::Other("it left Status-Server unanswered".into()));
                        }
                        None => {}
                    }
                    watchdog_timer.as_mut().reset(watchdog.due());
                }
                () = &mut idle_timer, if self.is_extra() => {
                    if !std::mem::take(&mut is_in_use) && questions.is_idle() {
                        return Ok(());
                    }
                    idle_timer.as_mut().reset(Instant::now() + IDLE_TIME);
                }
            }
        }
    }

    async fn check_again(&mut self, connection: &mut Connection) -> Result<(), Closed> {
        let current = self.connector.borrow_and_update().clone();
        if let (Some(current), Some((proof, earlier))) = (current, &mut connection.trust) {
            current.check_again(earlier, proof).await.map_err(|cause| {
                Closed::Other(format!("the new configuration refuses it: {cause}"))
            })?;
            *earlier = current;
        }
        Ok(())
    }

    /// Says whether the packet shows that the server is alive, as even a late reply does.
    fn handle(&mut self, bytes: &[u8], connection: &mut Connection) -> Result<bool, Closed> {
        let packet = Packet::parse(bytes)?;
        let Some(endpoint) = self.endpoint.upgrade() else {
            return Ok(false);
        };
        let outcome = if stream::is_request(packet.code()) {
            // Only a client may make requests, and above all change sessions.
            stream::refuse_request(&packet, &self.settings.secret, &mut connection.link)
        } else {
            let verify = |request, digests| endpoint.verify(&packet, request, digests);
            connection.questions.deliver(&packet, verify)
        };
        if let Err(reason) = outcome {
            discard(reason, connection.peer, &self.settings.name, &packet.code());
            if reason.closes_connection() {
                return Err(Closed::Unverified);
            }
            return Ok(reason == Discard::UnexpectedReply);
        }
        if !std::mem::replace(&mut self.has_answered, true) {
            let (name, peer) = (&self.settings.name, connection.peer);
            log::info!("home server {name}: connected to {peer}");
            endpoint.update_health(|health| health.replied(Instant::now().into()));
        }
        if let Some(trunk) = endpoint.trunk() {
            trunk.heard.notify_waiters();
        }
        Ok(true)
    }
}
