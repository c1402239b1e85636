//! The `rest` module: asks a web service about a request, in JSON over HTTP or HTTPS.

mod call;
mod json;
mod module;
mod service;
mod settings;

pub use module::TYPE;
