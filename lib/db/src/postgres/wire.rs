//! Messages to and from a PostgreSQL server.

use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use postgres_protocol::message::backend::{ErrorResponseBody, Header, Message};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::hosts::Stream;
use crate::{Error, Kind};

/// The codec sets aside as much memory as a message claims to need.
const MAX_MESSAGE_LENGTH: i32 = 64 << 20;
const READ_SIZE: usize = 8192;

pub(super) struct Wire {
    stream: Stream,
    /// What the next [`Self::flush`] sends.
    pub(super) outgoing: BytesMut,
    incoming: BytesMut,
}

impl Wire {
    pub(super) fn new(stream: Stream) -> Self {
        Self {
            stream,
            outgoing: BytesMut::new(),
            incoming: BytesMut::new(),
        }
    }

    pub(super) async fn flush(&mut self) -> Result<(), Error> {
        self.stream.write_all(&self.outgoing).await?;
        self.outgoing.clear();
        Ok(self.stream.flush().await?)
    }

    /// It passes over those that a server may send at any time.
    pub(super) async fn receive(&mut self) -> Result<Message, Error> {
        loop {
            let header = Header::parse(&self.incoming)?;
            if header.is_some_and(|header| header.len() > MAX_MESSAGE_LENGTH) {
                let message = "the server is not PostgreSQL, or sent a row of over 64 MiB";
                return Err(Error::unavailable(message));
            }
            match Message::parse(&mut self.incoming)? {
                Some(
                    Message::NoticeResponse(_)
                    | Message::NotificationResponse(_)
                    | Message::ParameterStatus(_),
                ) => {}
                Some(message) => return Ok(message),
                None => {
                    self.incoming.reserve(READ_SIZE);
                    if self.stream.read_buf(&mut self.incoming).await? == 0 {
                        return Err(Error::unavailable("the server closed the connection"));
                    }
                }
            }
        }
    }
}

/// The error, and whether it ends the connection.
pub(super) fn server_error(body: &ErrorResponseBody) -> (Error, bool) {
    let field = |kind: u8| {
        let found = body.fields().find(|field| Ok(field.type_() == kind));
        let value = found
            .ok()
            .flatten()
            .map(|field| field.value_bytes().to_vec());
        value.unwrap_or_default()
    };
    let error = Error::with_sqlstate(&String::from_utf8_lossy(&field(b'C')), &field(b'M'));
    // `V` is the severity untranslated, which poolers leave out.
    let is_fatal = |severity: Vec<u8>| severity == b"FATAL" || severity == b"PANIC";
    if is_fatal(field(b'V')) || is_fatal(field(b'S')) {
        return (error.of_kind(Kind::Unavailable), true);
    }
    (error, false)
}

pub(super) fn unexpected() -> Error {
    Error::unavailable("the server sent a message that was not expected")
}
