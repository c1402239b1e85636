//! The log and the counters.

pub(crate) mod counts;
mod discard;
pub(crate) mod logging;

pub(crate) use self::discard::{Discard, discard, discard_totals};
