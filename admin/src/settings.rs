//! The `[admin]` table.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use radgate_pipeline::Services;
use radgate_pipeline::text::{Setting, Table};
use sqlx::postgres::PgConnectOptions;

const DEFAULT_FILE: &str = "admin.db";

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub(crate) database: Target,
    is_database_given: bool,
    pub(crate) token_lifetime: Duration,
    pub(crate) max_sign_in_age: Duration,
    pub(crate) system_token_lifetime: Duration,
    pub(crate) max_failures_per_name: u32,
    pub(crate) max_failures_per_address: u32,
    pub(crate) failure_window: Duration,
    pub(crate) max_audit_events: i64,
    pub(crate) hosts: Vec<String>,
}

/// A URL holds a password, so it prints only the kind of engine.
#[derive(Clone, PartialEq)]
pub(crate) enum Target {
    Sqlite(PathBuf),
    Postgres(String),
}

impl Settings {
    /// It contacts and creates nothing.
    pub fn load(table: &Table, state_dir: &Path) -> Self {
        let given = table.get("database");
        let given = given.and_then(|setting| Target::load(setting, table.loader().root()));
        let failures = |key, default| table.integer(key, 1..=1_000_000, default) as u32;
        let settings = Self {
            is_database_given: given.is_some(),
            database: given.unwrap_or_else(|| Target::Sqlite(state_dir.join(DEFAULT_FILE))),
            token_lifetime: table.period("token_lifetime", Duration::from_hours(12)),
            max_sign_in_age: table.period("max_sign_in_age", Duration::from_hours(7 * 24)),
            system_token_lifetime: table
                .period("system_token_lifetime", Duration::from_hours(365 * 24)),
            max_failures_per_name: failures("max_failures_per_name", 10),
            max_failures_per_address: failures("max_failures_per_address", 30),
            failure_window: table.period("failure_window", Duration::from_mins(5)),
            max_audit_events: table.integer("max_audit_events", 10..=10_000_000, 100_000) as i64,
            hosts: table
                .list("hosts")
                .into_iter()
                .filter_map(host_name)
                .collect(),
        };
        table.finish();
        settings
    }

    /// Without a `database` of its own, it follows a `server.state` that is in PostgreSQL.
    pub fn following_state(mut self, services: &Services) -> Self {
        if let Some(url) = radgate_state::postgres_url(services).filter(|_| !self.is_database_given)
        {
            self.database = Target::Postgres(url);
        }
        self
    }
}

fn host_name(setting: Setting) -> Option<String> {
    let name = setting.string()?;
    let fits = |letter: char| letter.is_ascii_alphanumeric() || "-._".contains(letter);
    if name.is_empty() || !name.chars().all(fits) {
        setting.error("`hosts` takes names such as radius.example.org, without a scheme or a port");
        return None;
    }
    Some(name.to_owned())
}

impl Target {
    fn load(setting: Setting, root: &Path) -> Option<Self> {
        let url = match setting.as_str() {
            Some(url) if !url.contains('@') && !url.contains("password=") => url.to_owned(),
            _ => String::from_utf8_lossy(&setting.secret()?).into_owned(),
        };
        Self::parse(url.trim(), root)
            .map_err(|problem| setting.error(format!("`database` {problem}")))
            .ok()
    }

    /// The library's own errors may quote the URL, and so are not passed on.
    fn parse(url: &str, root: &Path) -> Result<Self, &'static str> {
        let (scheme, rest) = url.split_once(':').unwrap_or_default();
        let rest = rest.strip_prefix("//").unwrap_or(rest);
        match scheme {
            "sqlite" if rest.is_empty() || rest.starts_with(":memory:") => {
                Err("must name a file, as in sqlite:state/admin.db")
            }
            "sqlite" => Ok(Self::Sqlite(root.join(rest))),
            "postgres" | "postgresql" => match url.parse::<PgConnectOptions>() {
                Ok(_) => Ok(Self::Postgres(url.into())),
                Err(_) => Err("is not of the form postgres://user:password@host:port/database"),
            },
            _ => Err("must start with sqlite: or postgres://"),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => write!(formatter, "{}", path.display()),
            Self::Postgres(_) => formatter.write_str("PostgreSQL"),
        }
    }
}
