//! `state` and `state_timeout` under `[server]`.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use radgate_db::{Dialect, UrlError, read_url};
use radgate_pipeline::{Build, Services};
use radgate_source::{Loader, Table};

use super::{Store, redis};
use crate::Inventory;

const DEFAULT_FILE: &str = "radgate.db";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// Where the state is kept. URLs hold passwords, so it prints only the kind of engine.
#[derive(PartialEq)]
pub(super) enum Target {
    Sql(radgate_db::Target),
    Redis(redis::Target),
}

/// The store of the configuration that was loaded last.
#[derive(Default)]
struct Latest(Mutex<Option<Arc<Store>>>);

/// Reads `[server]`'s keys for the modules that are built next. It contacts and creates nothing.
pub fn configure(server: &Table, state_dir: &Path, services: &Services) -> Arc<Inventory> {
    let given = server.get("state");
    let target = given.and_then(|setting| read_url(setting, server.loader(), Target::parse));
    let target = target.unwrap_or_else(|| Target::file_in(state_dir));
    let timeout = server.period("state_timeout", DEFAULT_TIMEOUT);
    let latest = services.get::<Latest>();
    let mut latest = latest.0.lock();
    let is_same = |store: &Arc<Store>| store.target == target && store.timeout == timeout;
    if !latest.as_ref().is_some_and(is_same) {
        *latest = Some(Arc::new(Store::new(target, timeout)));
    }
    Inventory::begin(services)
}

/// The database of the state that [`configure`] read last, if that is in PostgreSQL.
pub fn postgres_target(services: &Services) -> Option<radgate_db::Target> {
    let store = services.get::<Latest>().0.lock().clone()?;
    match &store.target {
        Target::Sql(target) if target.dialect() == Dialect::Postgres => Some(target.clone()),
        _ => None,
    }
}

impl Store {
    pub(crate) fn configured(build: &Build) -> Arc<Self> {
        let default = || {
            let target = Target::file_in(build.state_dir);
            Arc::new(Self::new(target, DEFAULT_TIMEOUT))
        };
        let latest = build.services.get::<Latest>();
        latest.0.lock().get_or_insert_with(default).clone()
    }
}

impl Target {
    fn file_in(state_dir: &Path) -> Self {
        Self::Sql(radgate_db::Target::Sqlite(state_dir.join(DEFAULT_FILE)))
    }

    fn parse(url: &str, loader: &Loader) -> Result<Self, UrlError> {
        const SCHEMES: &str = "sqlite:, postgres://, redis:// or redis+cluster://";
        match url.split_once(':').unwrap_or_default() {
            ("redis" | "rediss", _) => redis::Target::single(url, loader).map(Self::Redis),
            ("redis+cluster" | "rediss+cluster", _) => redis::Target::cluster(url).map(Self::Redis),
            _ => radgate_db::Target::parse_except_mysql(url, loader, SCHEMES).map(Self::Sql),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sql(target) => target.fmt(formatter),
            Self::Redis(redis::Target::Single { .. }) => formatter.write_str("Redis"),
            Self::Redis(redis::Target::Cluster(_)) => formatter.write_str("Redis Cluster"),
        }
    }
}
