//! MS-CHAP versions 1 and 2: the arithmetic, which the client shares, and the `mschap` module.

mod account;
mod arithmetic;
mod failure;
mod module;
mod ntlm_auth;

use account::Restriction;
pub(crate) use arithmetic::lm_hash;
use arithmetic::without_domain;
pub use arithmetic::{NtHash, NtResponse, SessionKey, challenge_hash};
use failure::Failure;
pub(crate) use module::TYPE;
