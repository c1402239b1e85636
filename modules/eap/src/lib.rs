//! EAP (RFC 3748, RFC 3579).
//!
//! `protocol` is bytes only. `tunnel` holds the TLS methods as state machines, which do no I/O and
//! say what they need. `module` keeps the conversations and does what they ask.

mod module;
pub mod protocol;
mod tunnel;

pub use module::EAP;
