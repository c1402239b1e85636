//! TACACS+ packets (RFC 8907), as a server reads and writes them. Bytes only: no sockets, no clock
//! and no configuration.

mod header;
mod reply;
mod request;

pub use header::{HEADER_LENGTH, Header, Kind, MAX_BODY_LENGTH, Malformed};
pub use reply::{Prompt, Reply, TooLong};
pub use request::{
    Argument, Caller, Continue, Method, Record, Request, Start, Unsupported, check_options,
};
