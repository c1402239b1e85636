//! Our requests on one connection, and the identifiers that they hold.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use radgate_radius::codec::EncodeError;
use radgate_radius::{
    Authenticator, Dictionary, Digests, MAX_PACKET_LENGTH, Packet, PacketCode, Pair, PairList,
    SharedSecret, Unchecked, known,
};
use tokio::sync::{Notify, oneshot};

use super::outgoing::{BUILT_IN, Outgoing};
use crate::telemetry::Discard;

/// RFC 6613 section 2.6.5.
const WATCHDOG_ID: u8 = 0;
const MAX_UNSENT: usize = 256 * MAX_PACKET_LENGTH;

/// The requests that we have open on one connection. Each is sent once (RFC 6613 section 2.6.1).
/// The task that owns the connection moves the octets.
pub(crate) struct OpenRequests {
    secret: SharedSecret,
    slots: Mutex<Slots>,
    has_unsent: Notify,
}

struct Slots {
    /// The longest unused comes first, so that a late reply seldom meets a new request.
    free: VecDeque<u8>,
    open: foldhash::HashMap<u8, Expected>,
    /// For each identifier, how many requests we gave up on whose replies may yet come.
    abandoned: [u16; 256],
    unsent: Vec<u8>,
    is_closed: bool,
}

struct Expected {
    code: PacketCode,
    authenticator: Authenticator,
    sent: Instant,
    waiter: Option<oneshot::Sender<Vec<u8>>>,
}

/// One open request. Dropping it gives up.
pub(crate) struct OpenRequest {
    requests: Arc<OpenRequests>,
    request: Outgoing,
    reply: oneshot::Receiver<Vec<u8>>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SendError {
    #[error("its connection has no room for another request")]
    NoRoom,
    #[error(transparent)]
    Unsendable(#[from] EncodeError),
}

impl OpenRequests {
    pub(crate) fn new(secret: SharedSecret) -> Arc<Self> {
        let slots = Slots {
            free: (WATCHDOG_ID + 1..=u8::MAX).collect(),
            open: Default::default(),
            abandoned: [0; 256],
            unsent: Vec::new(),
            is_closed: false,
        };
        Arc::new(Self {
            secret,
            slots: Mutex::new(slots),
            has_unsent: Notify::new(),
        })
    }

    pub(crate) fn secret(&self) -> &SharedSecret {
        &self.secret
    }

    pub(crate) fn is_idle(&self) -> bool {
        let slots = self.slots.lock();
        slots.open.keys().all(|&open| open == WATCHDOG_ID)
    }

    pub(crate) fn ask<'p>(
        self: &Arc<Self>,
        code: PacketCode,
        attributes: impl IntoIterator<Item = &'p Pair>,
        dictionary: &Dictionary,
    ) -> Result<OpenRequest, SendError> {
        let mut slots = self.slots.lock();
        let has_room = !slots.is_closed && slots.unsent.len() < MAX_UNSENT;
        let identifier = slots.free.front().filter(|_| has_room);
        let identifier = *identifier.ok_or(SendError::NoRoom)?;
        let request = Outgoing::new(code, identifier, attributes, &self.secret, dictionary)?;
        slots.free.pop_front();
        let (waiter, reply) = oneshot::channel();
        self.send(&mut slots, &request, Some(waiter));
        Ok(OpenRequest {
            requests: self.clone(),
            request,
            reply,
        })
    }

    /// Sends Status-Server, unless an earlier one is still within its `timeout`.
    pub(crate) fn probe(&self, timeout: Duration) {
        let (code, name) = (
            PacketCode::STATUS_SERVER,
            [Pair::new(known::NAS_IDENTIFIER, "radgate")],
        );
        let Ok(request) = Outgoing::new(code, WATCHDOG_ID, &name, &self.secret, &BUILT_IN) else {
            return;
        };
        let mut slots = self.slots.lock();
        match slots.open.get(&WATCHDOG_ID) {
            Some(earlier) if earlier.sent.elapsed() < timeout => return,
            Some(_) => slots.abandon(WATCHDOG_ID),
            None => {}
        }
        self.send(&mut slots, &request, None);
    }

    fn send(
        &self,
        slots: &mut Slots,
        request: &Outgoing,
        waiter: Option<oneshot::Sender<Vec<u8>>>,
    ) {
        let expected = Expected {
            code: request.code(),
            authenticator: request.authenticator(),
            sent: Instant::now(),
            waiter,
        };
        slots.open.insert(request.identifier(), expected);
        slots.unsent.extend_from_slice(request.bytes());
        self.has_unsent.notify_one();
    }

    /// The requests to write next, once there are any.
    pub(crate) async fn unsent(&self) -> Vec<u8> {
        self.has_unsent.notified().await;
        std::mem::take(&mut self.slots.lock().unsent)
    }

    /// Hands a reply to its request, if `verify` agrees. That gets the code of the request.
    pub(crate) fn deliver(
        &self,
        reply: &Packet,
        verify: impl FnOnce(PacketCode, Digests) -> Result<(), Discard>,
    ) -> Result<(), Discard> {
        let identifier = reply.identifier();
        let mut slots = self.slots.lock();
        let checked = slots.open.get(&identifier).map(|expected| {
            let unchecked = Unchecked {
                packet: *reply,
                secret: &self.secret,
                vector: &expected.authenticator,
            };
            (expected.code, unchecked.check())
        });
        // A late reply fails against the request that has its identifier now, and that is no
        // reason to close the connection.
        let abandoned = &mut slots.abandoned[usize::from(identifier)];
        let Some((code, digests)) =
            checked.filter(|(_, digests)| digests.authenticator_matches || *abandoned == 0)
        else {
            *abandoned = abandoned.saturating_sub(1);
            return Err(Discard::UnexpectedReply);
        };
        verify(code, digests)?;
        if let Some(waiter) = slots.release(identifier) {
            // The request may have passed its deadline just now.
            let _ = waiter.send(reply.bytes().to_vec());
        }
        Ok(())
    }

    /// Tells the open requests that no reply will come, and refuses new ones.
    pub(crate) fn close(&self) {
        let mut slots = self.slots.lock();
        slots.is_closed = true;
        slots.open.clear();
    }
}

impl Slots {
    fn release(&mut self, identifier: u8) -> Option<oneshot::Sender<Vec<u8>>> {
        let expected = self.open.remove(&identifier)?;
        if identifier != WATCHDOG_ID {
            self.free.push_back(identifier);
        }
        expected.waiter
    }

    fn abandon(&mut self, identifier: u8) {
        self.release(identifier);
        let abandoned = &mut self.abandoned[usize::from(identifier)];
        *abandoned = abandoned.saturating_add(1);
    }
}

impl OpenRequest {
    /// `None` if the connection closes first.
    pub(crate) async fn answer(
        mut self,
        dictionary: &Dictionary,
    ) -> Option<(PacketCode, PairList)> {
        let bytes = (&mut self.reply).await.ok()?;
        let reply = Packet::parse(&bytes).ok()?;
        let attributes = self
            .request
            .decode_reply(&reply, &self.requests.secret, dictionary);
        Some((reply.code(), attributes))
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        self.reply.close();
        let identifier = self.request.identifier();
        let mut slots = self.requests.slots.lock();
        // If ours has been answered, the identifier may be another request's by now.
        let waiter = slots
            .open
            .get(&identifier)
            .and_then(|open| open.waiter.as_ref());
        if waiter.is_some_and(oneshot::Sender::is_closed) {
            slots.abandon(identifier);
        }
    }
}
