pub(crate) mod client;
pub(crate) mod stream;
pub(crate) mod udp;
