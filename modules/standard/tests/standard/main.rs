//! The modules that read the `users` format, without a server.

mod attr_filter;
#[path = "../../../../lib/pipeline/tests/pipeline/support.rs"]
mod support;
mod users;
