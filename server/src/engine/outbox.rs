use std::time::Instant;

use radgate_radius::{DigestBatch, PacketCode};
use smallvec::SmallVec;

use super::duplicates::Exchange;
use super::inlet::ReplySink;
use super::{Discard, discard};
use crate::config::{ClientId, Config};
use crate::net::udp::{self, BATCH_SIZE, Datagram, Ends};

/// Replies that are signed, filed and sent together.
#[derive(Default)]
pub(super) struct Outbox {
    replies: Vec<Reply>,
    /// The next reply is written here.
    pub(super) draft: Vec<u8>,
    spare_buffers: Vec<Vec<u8>>,
    digests: DigestBatch,
}

pub(super) struct Reply {
    bytes: Vec<u8>,
    exchange: Exchange,
    /// Whose secret signs it. A reply from the duplicate cache is signed and filed already.
    unsigned_for: Option<ClientId>,
}

impl Outbox {
    /// Takes the draft as the unsigned reply to a request of `client`.
    #[inline]
    pub(super) fn post(&mut self, exchange: Exchange, client: ClientId) {
        self.take_draft(exchange, Some(client));
    }

    /// Takes the draft as a copy of an earlier reply.
    pub(super) fn post_again(&mut self, exchange: Exchange) {
        self.take_draft(exchange, None);
    }

    #[inline]
    fn take_draft(&mut self, exchange: Exchange, unsigned_for: Option<ClientId>) {
        let fresh = self
            .spare_buffers
            .pop()
            .unwrap_or_else(|| Vec::with_capacity(128));
        let bytes = std::mem::replace(&mut self.draft, fresh);
        self.replies.push(Reply {
            bytes,
            exchange,
            unsigned_for,
        });
    }

    pub(super) fn flush(&mut self, inlet: &impl ReplySink, config: &Config, now: Instant) {
        if self.replies.is_empty() {
            return;
        }
        let mut unsigned = SmallVec::<[_; BATCH_SIZE]>::new();
        for reply in &mut self.replies {
            if let Some(client) = reply.unsigned_for {
                let secret = config.clients.get(client).secret_over(inlet.transport());
                unsigned.push((&mut reply.bytes[..], secret));
            }
        }
        self.digests.sign(&mut unsigned);
        drop(unsigned);

        let refuse = |reason, reply: &Reply, detail: &dyn std::fmt::Display| {
            let name = reply
                .unsigned_for
                .map_or("", |client| &config.clients.get(client).name);
            discard(reason, udp::unmapped(reply.ends().peer), name, detail);
        };
        // Filed first, so that a retransmission that crosses the reply finds it.
        self.replies.retain(|reply| {
            let is_wanted = reply.unsigned_for.is_none()
                || inlet
                    .duplicates()
                    .finish(&reply.exchange, Some(&reply.bytes), now);
            if !is_wanted {
                refuse(Discard::Superseded, reply, &"");
            }
            is_wanted
        });
        inlet.send(&self.replies, |reply, error| {
            refuse(Discard::SendFailed, reply, &error);
        });
        self.spare_buffers
            .extend(self.replies.drain(..).map(|reply| reply.bytes));
    }
}

impl Reply {
    /// These come in runs, because the records of one flush are acknowledged together.
    pub(super) fn is_new_acknowledgement(&self) -> bool {
        self.exchange.code() == PacketCode::ACCOUNTING_REQUEST && self.unsigned_for.is_some()
    }
}

impl Datagram for Reply {
    fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn ends(&self) -> Ends {
        self.exchange.ends()
    }
}
