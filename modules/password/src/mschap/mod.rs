//! MS-CHAP versions 1 and 2: the arithmetic, which EAP shares, and the `mschap` module.

mod account;
mod arithmetic;
mod failure;
mod module;
mod ntlm_auth;

pub use account::Restriction;
pub(crate) use arithmetic::lm_hash;
pub use arithmetic::{MppeKeys, NtHash, NtResponse, SessionKey, challenge_hash, without_domain};
pub use failure::Failure;
pub(crate) use module::TYPE;
