//! Between packets and lists of pairs.

mod decode;
mod encode;
mod hiding;
mod writer;

pub use decode::decode;
pub use writer::{EncodeError, PacketWriter, Unsigned};
pub(crate) use writer::{SIGNATURE_AT, has_leading_signature};

use crate::{Authenticator, Dictionary, SharedSecret};

/// What one packet's values are encoded with.
#[derive(Clone, Copy)]
pub struct Encoding<'a> {
    pub dictionary: &'a Dictionary,
    pub secret: &'a SharedSecret,
    /// The Request Authenticator of the exchange. In a request whose authenticator is a digest,
    /// and so not known yet, it is all zeros.
    pub vector: &'a Authenticator,
}

/// Set in a WiMAX or long-extended fragment that is not the last (RFC 6929 section 2.2).
const MORE_FRAGMENTS: u8 = 0x80;
/// RFC 2868 section 3.
pub const MAX_TAG: u8 = 0x1f;
