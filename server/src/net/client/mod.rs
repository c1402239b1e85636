//! Our side of an exchange in which we are the client.

mod outgoing;
mod protocol_error;
mod udp;

pub(crate) use self::outgoing::{BUILT_IN, Outgoing, verify_reply};
pub(crate) use self::protocol_error::{ProtocolError, UNSUPPORTED_EXTENSION};
pub(crate) use self::udp::{ReplyError, RetryPolicy, connect, exchange};
