//! Whether a peer's certificate is revoked, by its CA's OCSP responder.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use openssl::x509::X509Ref;
use parking_lot::Mutex;
use radgate_pipeline::queue::{Concurrency, Queue};
use radgate_source::Table;

use crate::responder::{self, Failure, Responder};

const MAX_CACHED: usize = 16_384;
const MAX_AT_ONCE: usize = 256;

/// The `ocsp` table. Clones share their cache.
#[derive(Clone)]
pub struct Ocsp(Arc<Shared>);

struct Shared {
    responder: Responder,
    requests: Queue,
    soft_fail: bool,
    cache_for: Duration,
    /// Until when the answer to each request is "good".
    good_until: Mutex<HashMap<Vec<u8>, Instant>>,
}

impl Ocsp {
    /// Reads the `ocsp` key of a `tls` table. Gives `None` without one, or after an error.
    pub fn load(table: &Table) -> Option<Self> {
        let table = table.get("ocsp")?.table()?;
        let responder = Responder::load(&table);
        let soft_fail = table.boolean("soft_fail", false);
        let cache_for = table.duration("cache", Duration::from_secs(300));
        table.finish();
        Some(Self(Arc::new(Shared {
            responder: responder?,
            requests: Queue::new(Concurrency::fixed(MAX_AT_ONCE)),
            soft_fail,
            cache_for,
            good_until: Mutex::default(),
        })))
    }

    /// Where a login waits before [`Self::check`].
    pub fn requests(&self) -> &Queue {
        &self.0.requests
    }

    /// For a verified certificate only, because the address that is asked may come from it.
    pub async fn check(&self, leaf: &X509Ref, issuer: &X509Ref) -> Result<(), Failure> {
        match self.0.check(leaf, issuer).await {
            Err(Failure::NoAnswer(cause)) if self.0.soft_fail => {
                tracing::warn!("{cause}; the certificate passes because `soft_fail` is set");
                Ok(())
            }
            status => status,
        }
    }
}

impl Shared {
    async fn check(&self, leaf: &X509Ref, issuer: &X509Ref) -> Result<(), Failure> {
        let request = responder::request(leaf, issuer)?;
        let cached = self.good_until.lock().get(&request).copied();
        if cached.is_some_and(|until| Instant::now() < until) {
            return Ok(());
        }
        let good = self.responder.ask(leaf, issuer).await?;
        let lifetime = good.next_update.and_then(responder::time_until);
        self.remember(request, lifetime.unwrap_or_default().min(self.cache_for));
        Ok(())
    }

    fn remember(&self, request: Vec<u8>, lifetime: Duration) {
        if lifetime.is_zero() {
            return;
        }
        let mut good_until = self.good_until.lock();
        if good_until.len() >= MAX_CACHED {
            good_until.clear();
        }
        good_until.insert(request, Instant::now() + lifetime);
    }
}
