use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Readiness {
    pub ready: bool,
    /// What keeps it from being ready.
    pub causes: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Status {
    pub version: String,
    pub started_at: String,
    pub readiness: Readiness,
    /// Such as `auth udp 0.0.0.0:1812`.
    pub listeners: Vec<String>,
    pub accepts: u64,
    pub rejects: u64,
    pub accounting_records: u64,
    /// Requests that wait for a backend, a disk or a home server.
    pub waiting: u64,
    /// The reasons that have applied since the start.
    pub discards: Vec<Discards>,
    pub backends: Vec<Backend>,
    pub certificates: Vec<Certificate>,
    pub last_reload: Option<Reload>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Discards {
    pub reason: String,
    pub remedy: String,
    pub count: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Backend {
    pub name: String,
    pub up: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Certificate {
    /// What uses it, and which one it is.
    pub name: String,
    pub expires_at: String,
}

/// The rates over a few seconds.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Sample {
    pub time: String,
    pub accepts_per_second: f64,
    pub rejects_per_second: f64,
    pub accounting_per_second: f64,
    pub discards_per_second: f64,
    /// The mean, if any request was answered.
    pub latency_ms: Option<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Reload {
    pub time: String,
    /// If not, the configuration before it still runs.
    pub applied: bool,
    pub diagnostics: Vec<Diagnostic>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Diagnostic {
    /// `error` or `warning`.
    pub severity: String,
    /// `FILE:LINE`.
    pub place: Option<String>,
    pub message: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct HomeServer {
    pub name: String,
    /// `auth` or `acct`. Each has its own health.
    pub service: String,
    pub address: String,
    pub transport: String,
    pub pools: Vec<String>,
    /// `alive`, `suspect` or `dead`.
    pub state: String,
    pub outstanding: u64,
}
