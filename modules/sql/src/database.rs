//! The database that an instance uses, and the tables that it makes in an SQLite file.

use std::sync::Arc;
use std::time::Duration;

pub(crate) use radgate_db::{Database, Error, Kind, Repeat};
use radgate_db::{Dialect, Options, Schema, Target, read_url};
use radgate_pipeline::Build;
use radgate_pipeline::backend::InUse;
use radgate_source::Table;

/// The file may be shared with other parts of the server, whose tables do not count as foreign.
const SQLITE_SCHEMA: Schema = Schema {
    version_table: "radgate_sql_schema",
    migrations: &[include_str!("schema.sql")],
    lock: i64::from_be_bytes(*b"\0\0radsql"),
    foreign_tables: &[
        "radcheck",
        "radreply",
        "radusergroup",
        "radgroupcheck",
        "radgroupreply",
        "radacct",
        "radpostauth",
        "nas",
        "nasreload",
    ],
};

/// After a mistake in the URL it gives the default, so that the other keys are still checked.
/// Connections outlive a reload that leaves their settings as they were.
pub(crate) fn find_database(table: &Table, build: &Build) -> Arc<Database> {
    let connections = table.integer("connections", 1..=1024, 8) as usize;
    let timeout = table.period("timeout", Duration::from_secs(5));
    let given = table.get("url");
    let target = given.and_then(|setting| read_url(setting, build.loader, Target::parse));
    let target = target.unwrap_or_else(|| Target::Sqlite(build.state_dir.join("radgate.db")));
    let in_use = build.services.get::<InUse<Database>>();
    let known = in_use.find(|other| {
        *other.target() == target && other.connections() == connections && other.timeout == timeout
    });
    known.unwrap_or_else(|| {
        let options = Options {
            connections,
            timeout,
            schema: (target.dialect() == Dialect::Sqlite).then_some(&SQLITE_SCHEMA),
            is_read_committed: false,
            postgres_settings: &[],
            logs_outages: true,
        };
        in_use.add(Database::new(target, options))
    })
}
