//! RADIUS as bytes: dictionaries, typed values, the packet codec and its authenticators.
//!
//! Nothing here opens a socket, reads a clock or knows the server's configuration.

mod attribute;
mod batch;
mod code;
pub mod codec;
mod command;
pub mod dictionary;
mod id;
pub mod known;
mod mac_address;
mod packet;
mod pair;
mod secret;
mod sensitive;
mod spelling;
mod stored;
pub mod text;
pub mod text_form;
pub mod value;

pub use attribute::{Attribute, DataType, Hiding};
pub use batch::{DigestBatch, Digests, Unchecked};
pub use code::PacketCode;
pub use command::loggable_command;
pub use dictionary::Dictionary;
pub use id::AttributeId;
pub use mac_address::MacAddress;
pub use packet::{
    Authenticator, HEADER_LENGTH, MAX_PACKET_LENGTH, Malformed, Packet, REPLAY_WINDOW_SECONDS,
    RawAttributes, Signature,
};
pub use pair::{Octets, Pair, PairList};
pub use secret::{SharedSecret, md5, same_octets};
pub use spelling::closest_name;
