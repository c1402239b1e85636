//! Sockets and transports. Nothing here knows what a request means: a listener calls up through
//! [`transport::Handler`].

pub(crate) mod address;
pub(crate) mod datagram;
pub(crate) mod open_requests;
pub(crate) mod outgoing;
pub(crate) mod proof;
pub(crate) mod protocol_error;
pub(crate) mod stream;
pub(crate) mod stream_listener;
pub(crate) mod switch;
pub(crate) mod transport;
pub(crate) mod transports;
