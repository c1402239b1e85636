//! All our TCP or TLS connections to one port of a home server.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use radgate_radius::{Dictionary, PacketCode, Pair, PairList, known};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout, timeout_at};

use super::admission::Permit;
use super::endpoint::Endpoint;
use super::failure::Failure;
use super::line::Line;
use crate::net::stream::{CannotAsk, Connector, Question, Questions, UNSUPPORTED_EXTENSION};

pub(super) struct Trunk {
    /// By each line's number. There are none until the first request.
    lines: Mutex<Vec<LineState>>,
    /// Wakes the requests that wait for a connection.
    changed: Notify,
    /// Wakes a probe when any line has had a genuine reply.
    pub(super) heard: Notify,
    /// The lines learn of a reload from this, and by its end that they are no longer wanted.
    connector: watch::Sender<Option<Arc<Connector>>>,
}

pub(super) enum LineState {
    Unused,
    Connecting,
    Open(Arc<Questions>),
    /// Open, but it has left the watchdog unanswered.
    Suspect(Arc<Questions>),
    /// Waiting to try again, after this failure.
    Down(String),
}

/// Counts a request towards `max_outstanding` until it is dropped.
struct Counted<'a>(&'a AtomicUsize);

impl Trunk {
    pub(super) fn new(connector: Option<Arc<Connector>>) -> Self {
        Self {
            lines: Mutex::default(),
            changed: Notify::new(),
            heard: Notify::new(),
            connector: watch::Sender::new(connector),
        }
    }

    /// New connections use it, and the open ones are checked against it.
    pub(super) fn set_connector(&self, connector: Option<Arc<Connector>>) {
        self.connector.send_replace(connector);
    }

    pub(super) fn set_state(&self, line: usize, state: LineState) {
        self.lines.lock()[line] = state;
        self.changed.notify_waiters();
    }

    /// The response window covers the wait for a connection too.
    pub(super) async fn exchange<'p>(
        &self,
        endpoint: &Arc<Endpoint>,
        outstanding: &AtomicUsize,
        permit: &mut Permit<'_>,
        code: PacketCode,
        attributes: impl Iterator<Item = &'p Pair>,
        dictionary: &Dictionary,
    ) -> Result<(PacketCode, PairList), Failure> {
        let _counted = Counted::new(outstanding);
        let attributes: Vec<_> = attributes.collect();
        let started = Instant::now();
        let deadline = started + endpoint.settings.response_window;
        let asking = async {
            // RFC 6613 section 2.6.1 allows a second copy only once the connection has broken. A
            // third would let a request that breaks connections go on doing so.
            for _ in 0..2 {
                let question = self
                    .ask(endpoint, permit, code, &attributes, dictionary)
                    .await?;
                if let Some(answer) = question.answer(dictionary).await {
                    return Ok(answer);
                }
            }
            Err(Failure::NotConnected("it closed the connection".into()))
        };
        let outcome = timeout_at(deadline, asking)
            .await
            .unwrap_or_else(|_| Err(permit.silence(Instant::now().into())));
        let now = std::time::Instant::now();
        match outcome {
            Ok(_) => {
                permit.answered(now);
                endpoint.update_health(|health| health.replied(now));
            }
            Err(Failure::Silent | Failure::NotConnected(_)) => {
                endpoint.update_health(|health| health.timed_out(started.into(), now));
            }
            Err(_) => {}
        }
        // RFC 6614 section 2.5: this response says that the record was not stored.
        let (reply, attributes) = outcome?;
        let cause = attributes.integer(known::ERROR_CAUSE);
        if reply == PacketCode::ACCOUNTING_RESPONSE && cause == Some(UNSUPPORTED_EXTENSION) {
            return Err(Failure::TakesNoAccounting);
        }
        Ok((reply, attributes))
    }

    /// Whether any connection shows a sign of life.
    pub(super) async fn probe(&self, patience: Duration) -> bool {
        let heard = self.heard.notified();
        for line in self.lines.lock().iter() {
            if let LineState::Open(questions) | LineState::Suspect(questions) = line {
                questions.probe(patience);
            }
        }
        timeout(patience, heard).await.is_ok()
    }

    /// Holds the request for as long as a connection is being made.
    async fn ask(
        &self,
        endpoint: &Arc<Endpoint>,
        permit: &Permit<'_>,
        code: PacketCode,
        attributes: &[&Pair],
        dictionary: &Dictionary,
    ) -> Result<Question, Failure> {
        let ask_on = |questions: &Arc<Questions>| match questions.ask(
            code,
            attributes.iter().copied(),
            dictionary,
        ) {
            Ok(question) => Some(Ok(question)),
            Err(CannotAsk::Unsendable(error)) => Some(Err(error.into())),
            Err(CannotAsk::NoRoom) => None,
        };
        loop {
            if permit.is_overdue(Instant::now().into()) {
                return Err(Failure::Overdue);
            }
            let changed = self.changed.notified();
            match self.try_lines(endpoint, ask_on) {
                Some(outcome) => return outcome,
                None => changed.await,
            }
        }
    }

    /// The first line with room is used. That keeps a conversation on one connection (RFC 6613
    /// section 2.6.6), and lets the last ones fall idle. `None` says to wait.
    fn try_lines(
        &self,
        endpoint: &Arc<Endpoint>,
        ask_on: impl Fn(&Arc<Questions>) -> Option<Result<Question, Failure>>,
    ) -> Option<Result<Question, Failure>> {
        let settings = &endpoint.settings;
        let mut lines = self.lines.lock();
        while lines.len() < settings.min_connections {
            self.start_line(&mut lines, endpoint);
        }
        let on_sound_line = lines.iter().find_map(|line| match line {
            LineState::Open(questions) => ask_on(questions),
            _ => None,
        });
        if on_sound_line.is_some() {
            return on_sound_line;
        }
        if lines
            .iter()
            .any(|line| matches!(line, LineState::Connecting))
        {
            return None;
        }
        let failure = lines.iter().find_map(|line| match line {
            LineState::Down(cause) => Some(cause.clone()),
            _ => None,
        });
        let in_use = lines
            .iter()
            .filter(|line| !matches!(line, LineState::Unused));
        // While one line backs off, another would fail like it.
        if failure.is_none() && in_use.count() < settings.max_connections {
            self.start_line(&mut lines, endpoint);
            return None;
        }
        let on_suspect_line = lines.iter().find_map(|line| match line {
            LineState::Suspect(questions) => ask_on(questions),
            _ => None,
        });
        // A server that takes no further connection is not down while another one works.
        let is_reached = lines.iter().any(|line| matches!(line, LineState::Open(_)));
        let failure = failure.filter(|_| !is_reached);
        on_suspect_line.or(Some(Err(
            failure.map_or(Failure::Full, Failure::NotConnected)
        )))
    }

    fn start_line(&self, lines: &mut Vec<LineState>, endpoint: &Arc<Endpoint>) {
        let unused = lines
            .iter()
            .position(|line| matches!(line, LineState::Unused));
        let number = unused.unwrap_or(lines.len());
        match lines.get_mut(number) {
            Some(line) => *line = LineState::Connecting,
            None => lines.push(LineState::Connecting),
        }
        tokio::spawn(Line::new(endpoint, number, self.connector.subscribe()).keep());
    }
}

impl<'a> Counted<'a> {
    fn new(count: &'a AtomicUsize) -> Self {
        count.fetch_add(1, Ordering::Relaxed);
        Self(count)
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}
