//! The `rest` module: asks a web service about a request, in JSON over HTTP or HTTPS.

mod access;
mod answer;
mod call;
mod json;
mod module;
mod service;

use radgate_pipeline::ModuleType;

pub const TYPE: ModuleType = ModuleType::new("rest", module::build).safe_in_dry_run();
