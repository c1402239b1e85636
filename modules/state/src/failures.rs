//! The record of failed logins, which `lockout` writes and an admin can list and clear.

use std::sync::Arc;

use data_encoding::BASE64URL_NOPAD;
use radgate_state::{Change, Millis, Store, unpack};

/// The first word of the key of each such record.
pub(crate) const KEY_KIND: &str = "lockout";

/// The failures since the last success. They are forgotten at `until`.
#[derive(Default)]
pub(crate) struct Failures {
    pub(crate) count: i64,
    pub(crate) until: Millis,
}

/// What it takes to understand the records of one `lockout` instance.
#[derive(Clone)]
pub(crate) struct FailureCounter {
    pub(crate) store: Arc<Store>,
    pub(crate) kind: String,
    pub(crate) max_failures: i64,
}

impl Failures {
    pub(crate) fn forget(now: Millis) -> Change {
        Change::write(&[0, 0], now)
    }

    pub(crate) fn decode(value: &[u8], now: Millis) -> Self {
        match unpack(value)[..] {
            [count, until] if until > now => Self { count, until },
            _ => Self::default(),
        }
    }
}

impl FailureCounter {
    pub(crate) fn owns(&self, key: &str) -> bool {
        key.rsplit_once(':').is_some_and(|(kind, digest)| {
            kind == self.kind && BASE64URL_NOPAD.decode(digest.as_bytes()).is_ok()
        })
    }

    pub(crate) fn locked_until(&self, value: &[u8], now: Millis) -> Option<Millis> {
        let failures = Failures::decode(value, now);
        (failures.count >= self.max_failures).then_some(failures.until)
    }
}
