//! `state` and `state_timeout` under `[server]`.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use radgate_pipeline::text::{Setting, Table};
use radgate_pipeline::{Build, Services};
use redis::IntoConnectionInfo;
use sqlx::postgres::PgConnectOptions;

use super::Store;
use crate::Inventory;

const DEFAULT_FILE: &str = "radgate.db";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// Where the state is kept. URLs hold passwords, so it prints only the kind of engine.
#[derive(PartialEq)]
pub(super) enum Target {
    Sqlite(PathBuf),
    Postgres(String),
    Redis(String),
    /// A URL for each node that was named.
    RedisCluster(Vec<String>),
}

/// The store of the configuration that was loaded last.
#[derive(Default)]
struct Latest(Mutex<Option<Arc<Store>>>);

/// Reads `[server]`'s keys for the modules that are built next. It contacts and creates nothing.
pub fn configure(server: &Table, state_dir: &Path, services: &Services) -> Arc<Inventory> {
    let given = server.get("state");
    let target = given.and_then(|setting| load_target(setting, server.loader().root()));
    let target = target.unwrap_or_else(|| Target::Sqlite(state_dir.join(DEFAULT_FILE)));
    let timeout = server.period("state_timeout", DEFAULT_TIMEOUT);
    let latest = services.get::<Latest>();
    let mut latest = latest.0.lock();
    let is_same = |store: &Arc<Store>| store.target == target && store.timeout == timeout;
    if !latest.as_ref().is_some_and(is_same) {
        *latest = Some(Arc::new(Store::new(target, timeout)));
    }
    Inventory::begin(services)
}

/// The URL of the state that [`configure`] read last, if that is in PostgreSQL.
pub fn postgres_url(services: &Services) -> Option<String> {
    let store = services.get::<Latest>().0.lock().clone()?;
    match &store.target {
        Target::Postgres(url) => Some(url.clone()),
        _ => None,
    }
}

impl Store {
    pub(crate) fn configured(build: &Build) -> Arc<Self> {
        let default = || {
            let target = Target::Sqlite(build.state_dir.join(DEFAULT_FILE));
            Arc::new(Self::new(target, DEFAULT_TIMEOUT))
        };
        let latest = build.services.get::<Latest>();
        latest.0.lock().get_or_insert_with(default).clone()
    }
}

fn load_target(setting: Setting, root: &Path) -> Option<Target> {
    let url = match setting.as_str() {
        Some(url) if !url.contains('@') && !url.contains("password=") => url.to_owned(),
        _ => String::from_utf8_lossy(&setting.secret()?).into_owned(),
    };
    Target::parse(url.trim(), root)
        .map_err(|problem| setting.error(format!("`state` {problem}")))
        .ok()
}

impl Target {
    /// The libraries' own errors may quote the URL, and so are not passed on.
    fn parse(url: &str, root: &Path) -> Result<Self, &'static str> {
        let (scheme, rest) = url.split_once(':').unwrap_or_default();
        let rest = rest.strip_prefix("//").unwrap_or(rest);
        let is_redis = |url: &str| url.into_connection_info().is_ok();
        match scheme {
            "sqlite" if rest.is_empty() || rest.starts_with(":memory:") => {
                Err("must name a file, as in sqlite:state/radgate.db")
            }
            "sqlite" => Ok(Self::Sqlite(root.join(rest))),
            "postgres" | "postgresql" => match url.parse::<PgConnectOptions>() {
                Ok(_) => Ok(Self::Postgres(url.into())),
                Err(_) => Err("is not of the form postgres://user:password@host:port/database"),
            },
            "redis" | "rediss" if is_redis(url) => Ok(Self::Redis(url.into())),
            "redis" | "rediss" => Err("is not of the form redis://user:password@host:port/number"),
            "redis+cluster" | "rediss+cluster" => {
                let scheme = scheme.trim_end_matches("+cluster");
                let (login, hosts) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
                let node = |host: &str| format!("{scheme}://{login}{}", host.trim());
                let nodes: Vec<_> = hosts.split(',').map(node).collect();
                if nodes.iter().all(|node| is_redis(node)) {
                    Ok(Self::RedisCluster(nodes))
                } else {
                    Err("is not of the form redis+cluster://user:password@host:port,host:port")
                }
            }
            _ => Err("must start with sqlite:, postgres://, redis:// or redis+cluster://"),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => write!(formatter, "{}", path.display()),
            Self::Postgres(_) => formatter.write_str("PostgreSQL"),
            Self::Redis(_) => formatter.write_str("Redis"),
            Self::RedisCluster(_) => formatter.write_str("Redis Cluster"),
        }
    }
}
