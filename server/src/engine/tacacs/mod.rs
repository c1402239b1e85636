//! TACACS+ (RFC 8907, and over TLS RFC 9887). Each exchange becomes a request for the pipeline.

mod attributes;
mod connection;
mod context;
mod login;

pub(super) use self::connection::serve;
