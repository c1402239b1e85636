//! Keeps counting how full each pool is, for the metrics.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use radgate_db::{Row, Statement, number};
use radgate_pipeline::{ModuleStatus, PoolFill};
use radgate_source::{Setting, Table};

use super::queries::from_now;
use crate::database::Database;

/// Each pool becomes two time series.
const MAX_POOLS: usize = 1024;

pub(super) struct Fill {
    query: Option<String>,
    interval: Duration,
    pools: Mutex<Vec<PoolFill>>,
}

impl Fill {
    pub(super) fn load(table: &Table, queries: &Table) -> Arc<Self> {
        let query = queries.get("fill").and_then(Setting::string);
        Arc::new(Self {
            query: query.map(String::from),
            interval: table.period("fill_interval", Duration::from_secs(60)),
            pools: Mutex::default(),
        })
    }

    pub(super) fn statuses(&self) -> Vec<ModuleStatus> {
        let pools = self.pools.lock();
        pools.iter().cloned().map(ModuleStatus::Pool).collect()
    }

    pub(super) fn start(self: &Arc<Self>, database: &Arc<Database>, table: &str) {
        let now = from_now(database.dialect(), 0);
        let text = match self.query.as_deref() {
            Some("") => return,
            Some(query) => query.into(),
            None => format!(
                "SELECT pool_name, COUNT(*), COUNT(CASE WHEN expiry_time > {now} THEN 1 END) \
                 FROM {table} GROUP BY pool_name ORDER BY pool_name"
            ),
        };
        let query = Statement::numbered(&text, Vec::new());
        tokio::spawn(poll(Arc::downgrade(self), database.clone(), query));
    }
}

/// Ends when its configuration is gone.
async fn poll(fill: Weak<Fill>, database: Arc<Database>, query: Statement) {
    let mut was_failing = false;
    while let Some(fill) = fill.upgrade() {
        let rows = database.fetch_at_once(&query).await;
        // An outage has its own line in the log.
        if let Err(error) = &rows
            && !error.is_transient()
            && !was_failing
        {
            let name = database.name();
            tracing::warn!("cannot count the addresses of the pools in {name}: {error}");
        }
        was_failing = rows.is_err();
        let rows = rows.unwrap_or_default();
        *fill.pools.lock() = rows.iter().filter_map(pool).take(MAX_POOLS).collect();
        let pause = fill.interval;
        drop(fill);
        tokio::time::sleep(pause).await;
    }
}

fn pool(row: &Row) -> Option<PoolFill> {
    let [name, size, leased, ..] = &row[..] else {
        return None;
    };
    let count = |column: &[u8]| u64::try_from(number(column)?).ok();
    Some(PoolFill {
        name: String::from_utf8_lossy(name).into(),
        size: count(size)?,
        leased: count(leased)?,
    })
}
