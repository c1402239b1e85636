use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::net::address::HostAndPort;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
/// How soon a name that has never resolved is tried again.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// The address of a home server. A name is looked up again from time to time, in the background,
/// and its last address stays in use meanwhile and if that fails.
pub(super) struct Resolver {
    pub(super) target: HostAndPort,
    literal: Option<SocketAddr>,
    source: Option<IpAddr>,
    interval: Duration,
    known: Mutex<Known>,
    /// Requests that arrive before the first answer share one look-up.
    first_lookup: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Known {
    address: Option<SocketAddr>,
    asked: Option<Instant>,
}

impl Resolver {
    pub(super) fn new(
        target: HostAndPort,
        source: Option<IpAddr>,
        interval: Duration,
    ) -> Arc<Self> {
        Arc::new(Self {
            literal: target.literal(),
            target,
            source,
            interval,
            known: Mutex::default(),
            first_lookup: tokio::sync::Mutex::default(),
        })
    }

    pub(super) async fn address(self: &Arc<Self>) -> Option<SocketAddr> {
        if self.literal.is_some() {
            return self.literal;
        }
        let known = self.known.lock().address;
        if known.is_some() {
            if self.claim_lookup(self.interval) {
                let resolver = self.clone();
                tokio::spawn(async move { resolver.look_up().await });
            }
            return known;
        }
        let _turn = self.first_lookup.lock().await;
        if self.claim_lookup(RETRY_PAUSE) {
            Box::pin(self.look_up()).await;
        }
        self.known.lock().address
    }

    fn claim_lookup(&self, pause: Duration) -> bool {
        let mut known = self.known.lock();
        let is_due = known.asked.is_none_or(|asked| asked.elapsed() >= pause);
        if is_due {
            known.asked = Some(Instant::now());
        }
        is_due
    }

    async fn look_up(&self) {
        let HostAndPort { host, port } = &self.target;
        let answer = tokio::time::timeout(
            LOOKUP_TIMEOUT,
            tokio::net::lookup_host((host.as_str(), *port)),
        )
        .await;
        let mut addresses: Vec<_> = match answer.unwrap_or_else(|late| Err(late.into())) {
            Ok(addresses) => addresses.collect(),
            Err(error) => {
                tracing::warn!("cannot resolve {host}: {error}");
                Vec::new()
            }
        };
        addresses.retain(|address| {
            self.source
                .is_none_or(|source| source.is_ipv4() == address.is_ipv4())
        });
        // IPv4 first, as FreeRADIUS has it: that is the address that the other side knows us by.
        addresses.sort_by_key(SocketAddr::is_ipv6);
        let mut known = self.known.lock();
        known.asked = Some(Instant::now());
        if let Some(first) = addresses.first()
            && !known
                .address
                .is_some_and(|current| addresses.contains(&current))
        {
            tracing::info!("{host} resolves to {}", first.ip());
            known.address = Some(*first);
        }
    }
}
