//! Which engine holds the state, and where.

use std::fmt;
use std::path::Path;

use radgate_db::UrlError;
use radgate_source::Loader;

use crate::redis;

const DEFAULT_FILE: &str = "radgate.db";

/// Where the state is kept. URLs hold passwords, so it prints only the kind of engine.
#[derive(PartialEq)]
pub(crate) enum Target {
    Sql(radgate_db::Target),
    Redis(redis::Target),
}

impl Target {
    pub(crate) fn file_in(state_dir: &Path) -> Self {
        Self::Sql(radgate_db::Target::Sqlite(state_dir.join(DEFAULT_FILE)))
    }

    pub(crate) fn parse(url: &str, loader: &Loader) -> Result<Self, UrlError> {
        const SCHEMES: &str = "sqlite:, postgres://, mysql://, redis:// or redis+cluster://";
        match url.split_once(':').unwrap_or_default() {
            ("redis" | "rediss", _) => redis::Target::single(url, loader).map(Self::Redis),
            ("redis+cluster" | "rediss+cluster", _) => redis::Target::cluster(url).map(Self::Redis),
            _ => radgate_db::Target::parse_among(url, loader, SCHEMES).map(Self::Sql),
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
