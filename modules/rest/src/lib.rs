//! The `rest` module: asks a web service about a request, over HTTP or HTTPS.

mod answer;
mod body;
mod call;
mod data;
mod form;
mod headers;
mod json;
mod module;
mod service;
mod settings;

pub use module::TYPE;
