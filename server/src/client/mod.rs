//! Our side of an exchange in which we are the client.

mod outgoing;
mod udp;
mod written;

pub(crate) use self::outgoing::{Outgoing, verify_reply};
pub(crate) use self::udp::{Patience, connect, exchange};
pub(crate) use self::written::{answer_challenges, implied_code};
