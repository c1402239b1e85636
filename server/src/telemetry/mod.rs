//! The log and the counters.

pub(crate) mod counters;
mod discards;
pub(crate) mod log;
mod trace;

pub(crate) use self::counters::{COUNTERS, Counters, discard};
pub(crate) use self::discards::Discard;
pub(crate) use self::trace::log_trace;
