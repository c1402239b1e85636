//! Our side of an exchange in which we are the client.

mod outgoing;
mod udp;

pub(crate) use self::outgoing::{Outgoing, verify_reply};
pub(crate) use self::udp::{Patience, connect, exchange};
