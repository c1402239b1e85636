use std::sync::Weak;
use std::time::Instant;

use super::endpoint::Endpoint;
use super::health::Duty;

/// Probes a server that is not alive, and keeps its timers, until it is alive again or a reload
/// has dropped it.
pub(super) async fn watch(watched: Weak<Endpoint>) {
    while let Some(endpoint) = watched.upgrade() {
        match endpoint.next_duty() {
            Duty::None => return,
            Duty::Probe => {
                let answered = endpoint.probe().await;
                endpoint.update_health(|health| health.probed(answered, Instant::now()));
            }
            Duty::WaitUntil(wake) => {
                let changed = endpoint.health_changed.clone();
                drop(endpoint);
                // Either way, it is time to look again.
                let _ = tokio::time::timeout_at(wake.into(), changed.notified()).await;
            }
        }
    }
}
