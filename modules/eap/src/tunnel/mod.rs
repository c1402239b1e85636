//! What the TLS methods share: the handshake, fragments, resumption and inner requests.
//!
//! Such a method implements [`TlsMethod`], and gives it to [`start`].

mod accept;
mod driver;
mod identity;
mod session;
mod state;

pub(crate) use self::driver::start;
pub(crate) use self::session::{Keys, Session};
pub(crate) use self::state::{Conclusion, LoginEnd, TlsMethod};
