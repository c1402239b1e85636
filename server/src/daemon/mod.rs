//! Start, reload and stop.

mod listeners;
mod service;
mod supervisor;

pub(crate) use self::service::serve;
