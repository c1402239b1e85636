use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use radgate_pipeline::queue::QueueLimits;
use radgate_source::Table;
use tracing::Level;

use crate::net::switch::Switch;
use crate::telemetry::log::{LogFormat, LogSettings};

/// One queue may hold this share of `max_requests`, so that a few dead backends leave room for the rest.
const QUEUES_TO_FILL_THE_SERVER: usize = 8;

/// The `[server]` table.
#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) workers: usize,
    pub(crate) state_dir: PathBuf,
    pub(crate) reject_delay: Duration,
    pub(crate) log_auth: bool,
    pub(crate) log: LogSettings,
    pub(crate) max_proxy_hops: usize,
    pub(crate) max_request_time: Duration,
    pub(crate) max_requests: usize,
    pub(crate) queue_limits: QueueLimits,
    pub(crate) max_counted_clients: usize,
    /// What a client or a home server has unless it says otherwise.
    pub(crate) require_message_authenticator: Switch,
    pub(crate) limit_proxy_state: Switch,
}

impl Settings {
    pub(super) fn load(table: &Table) -> Self {
        let workers = match table.integer("workers", 0..=1024, 0) as usize {
            0 => std::thread::available_parallelism().map_or(1, NonZero::get),
            given => given,
        };
        let log_formats = [("text", LogFormat::Text), ("json", LogFormat::Json)];
        let log_levels = [
            ("info", Level::INFO),
            ("error", Level::ERROR),
            ("warn", Level::WARN),
            ("debug", Level::DEBUG),
        ];
        let max_requests = table.integer("max_requests", 1..=10_000_000, 65_536) as usize;
        let queue_limits = QueueLimits {
            max_time: table.period("max_queue_time", QueueLimits::default().max_time),
            max_length: max_requests.div_ceil(QUEUES_TO_FILL_THE_SERVER),
        };
        Self {
            workers,
            state_dir: table.path("state_dir", "state").0,
            reject_delay: table.duration("reject_delay", Duration::from_secs(1)),
            log_auth: table.boolean("log_auth", true),
            log: LogSettings {
                format: table.choice("log_format", &log_formats),
                level: table.choice("log_level", &log_levels),
            },
            max_proxy_hops: table.integer("max_proxy_hops", 0..=255, 16) as usize,
            max_request_time: table.period("max_request_time", Duration::from_secs(30)),
            max_requests,
            queue_limits,
            max_counted_clients: table.integer("max_counted_clients", 0..=65_536, 0) as usize,
            require_message_authenticator: Switch::load(
                table,
                "require_message_authenticator",
                Switch::Auto,
            ),
            limit_proxy_state: Switch::load(table, "limit_proxy_state", Switch::Auto),
        }
    }
}
