//! What EAP and RadSec share: the `tls` table, the checks on a peer's certificate and the facts in
//! it, and a small certificate authority.

pub mod authority;
mod dates;
mod demo;
mod encoding;
mod facts;
mod failure;
mod load;
mod ocsp;
mod responder;
mod settings;
mod stapling;
mod trust;

pub use facts::certificate_facts;
pub use failure::explain_failure;
pub use ocsp::Ocsp;
pub use responder::Failure as OcspFailure;
pub use settings::TlsSettings;
