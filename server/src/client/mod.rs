//! Our side of an exchange in which we are the client.

mod connection;
mod errand;
mod filter;
mod outgoing;
mod protocol_error;
mod session;
mod udp;
mod written;

use self::connection::Route;
pub(crate) use self::errand::Errand;
pub(crate) use self::filter::Filter;
pub(crate) use self::outgoing::{BUILT_IN, Outgoing, verify_reply};
pub(crate) use self::protocol_error::{ProtocolError, UNSUPPORTED_EXTENSION};
pub(crate) use self::session::{Session, Verbosity};
pub(crate) use self::udp::{Mishap, RetryPolicy, connect, exchange};
pub(crate) use self::written::{answer_challenges, implied_code, ip_address, named_code};
