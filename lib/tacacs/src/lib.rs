//! TACACS+ packets (RFC 8907), as a server reads and writes them. Bytes only: no sockets, no clock
//! and no configuration.

mod header;
mod options;
mod reply;
mod request;

pub use header::{HEADER_LENGTH, Header, Kind, MAX_BODY_LENGTH};
pub use options::{Unsupported, check_options};
pub use reply::{Prompt, Reply, TooLong};
pub use request::{Argument, Caller, Continue, Method, Record, Request, Start};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("its version is {0:#04x}, so it is not TACACS+")]
    Version(u8),
    #[error("its type is {0}, which is unknown")]
    Kind(u8),
    #[error("its body of {0} octets is longer than the limit of {MAX_BODY_LENGTH}")]
    TooLong(u32),
    /// RFC 8907 section 4.5: this is how a wrong key shows.
    #[error("the lengths in its body do not add up")]
    Lengths,
}
