//! The `[admin]` table.

use std::path::Path;
use std::time::Duration;

pub(crate) use radgate_db::Target;
use radgate_db::read_url;
use radgate_pipeline::Services;
use radgate_source::{Setting, Table};

use crate::key_file::KeyFile;

const DEFAULT_FILE: &str = "admin.db";

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub(crate) database: Target,
    is_database_given: bool,
    pub(crate) key_file: KeyFile,
    pub(crate) token_lifetime: Duration,
    pub(crate) max_sign_in_age: Duration,
    pub(crate) system_token_lifetime: Duration,
    pub(crate) max_system_token_age: Duration,
    pub(crate) max_failures_per_name: u32,
    pub(crate) max_failures_per_address: u32,
    pub(crate) failure_window: Duration,
    pub(crate) max_audit_events: i64,
    pub(crate) hosts: Vec<String>,
}

impl Settings {
    /// It contacts and creates nothing.
    pub fn load(table: &Table, state_dir: &Path) -> Self {
        let given = table.get("database");
        let given = given.and_then(|setting| {
            read_url(setting, table.loader(), |url, loader| {
                Target::parse_except_mysql(url, loader, "sqlite: or postgres://")
            })
        });
        let failures = |key, default| table.integer(key, 1..=1_000_000, default) as u32;
        let system_token_lifetime =
            table.period("system_token_lifetime", Duration::from_hours(365 * 24));
        let settings = Self {
            is_database_given: given.is_some(),
            database: given.unwrap_or_else(|| Target::Sqlite(state_dir.join(DEFAULT_FILE))),
            key_file: KeyFile::load(table, state_dir),
            token_lifetime: table.period("token_lifetime", Duration::from_hours(12)),
            max_sign_in_age: table.period("max_sign_in_age", Duration::from_hours(7 * 24)),
            system_token_lifetime,
            max_system_token_age: table.period("max_system_token_age", system_token_lifetime),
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
        if let Some(target) =
            radgate_module_state::postgres_target(services).filter(|_| !self.is_database_given)
        {
            self.database = target;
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
