//! Which of the users' tables a database has, and whether one query can read them all.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use radgate_db::{Dialect, Row, Statement};

use crate::database::{Database, Error, Kind};

/// Tables change under a running server.
const REFRESH_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub(super) struct Layout {
    /// Whether there may be a `radusergroup`.
    pub(super) has_groups: bool,
    pub(super) can_join: bool,
}

/// What was last learnt of the tables.
#[derive(Default)]
pub(super) struct LayoutCache(Mutex<Cached>);

#[derive(Default)]
struct Cached {
    latest: Option<(Layout, Instant)>,
    has_logged_refusal: bool,
}

impl LayoutCache {
    pub(super) async fn layout(&self, database: &Database) -> Result<Layout, Error> {
        if let Some((layout, time)) = &mut self.0.lock().latest {
            if time.elapsed() < REFRESH_INTERVAL {
                return Ok(*layout);
            }
            // This login asks again, and the others go on meanwhile.
            *time = Instant::now();
        }
        let query = Statement::built_in(group_columns(database.dialect()), Vec::new());
        let mut layout = match Box::pin(database.fetch(&query)).await {
            Ok(columns) => Layout::from_columns(&columns),
            Err(error) if error.kind != Kind::Refused => return Err(error),
            // The catalogue is closed to us. The tables themselves will say what is wrong.
            Err(_) => Layout {
                has_groups: true,
                can_join: true,
            },
        };
        if !layout.has_groups && Box::pin(may_hide_memberships(database)).await? {
            layout = Layout {
                has_groups: true,
                can_join: false,
            };
        }
        self.0.lock().latest = Some((layout, Instant::now()));
        Ok(layout)
    }

    /// A table is missing or has changed, as while a schema is being loaded.
    pub(super) fn forget(&self) {
        self.0.lock().latest = None;
    }

    /// The tables answer one by one, but not together.
    pub(super) fn record_refused_join(&self, database: &Database, cause: &Error) {
        let mut cached = self.0.lock();
        if let Some((layout, _)) = &mut cached.latest {
            layout.can_join = false;
        }
        if !std::mem::replace(&mut cached.has_logged_refusal, true) {
            tracing::warn!(
                "the database {} refuses one query for all the users' tables, \
                 so they are read one by one, which is slower: {cause}",
                database.name()
            );
        }
    }
}

impl Layout {
    fn from_columns(columns: &[Row]) -> Self {
        let is_memberships = |column: &Row| column[0].eq_ignore_ascii_case(b"radusergroup");
        let has_groups = columns.iter().any(is_memberships);
        // A join of columns that compare differently can miss a group's rows without any error.
        let compare_alike = columns.iter().all(|column| column[1] == columns[0][1]);
        Self {
            has_groups,
            can_join: !has_groups || compare_alike,
        }
    }
}

/// Whether a `radusergroup` that [`group_columns`] does not list may be there all the same. To take
/// it for absent would free its users from all that their groups forbid.
async fn may_hide_memberships(database: &Database) -> Result<bool, Error> {
    let dialect = database.dialect();
    let text = match dialect {
        Dialect::Sqlite => return Ok(false),
        // The search path passes over a schema that the login may not use.
        Dialect::Postgres => "SELECT 1 FROM pg_class WHERE lower(relname) = 'radusergroup'",
        // The catalogue leaves out the tables on which the login has no privilege.
        Dialect::MySql => "SELECT COUNT(*) FROM radusergroup WHERE 1 = 0",
    };
    match database.fetch(&Statement::built_in(text, Vec::new())).await {
        Ok(rows) => Ok(!rows.is_empty()),
        Err(error) if error.kind == Kind::Refused => Ok(!error.is_missing_table()),
        Err(error) => Err(error),
    }
}

/// For each group table, its name and what decides how its `groupname` compares. A table without
/// that column is listed all the same, so that it is not taken for absent.
fn group_columns(dialect: Dialect) -> &'static str {
    match dialect {
        // SQLite compares in the way of the left column, which in the join is the item's.
        Dialect::Sqlite => {
            "SELECT name, '' FROM sqlite_schema \
             WHERE lower(name) IN ('radusergroup', 'radgroupcheck', 'radgroupreply')"
        }
        Dialect::Postgres => {
            "SELECT name, concat(NULLIF(NULLIF(atttypid, 'text'::regtype), 'varchar'::regtype), '/', attcollation) \
             FROM unnest(ARRAY['radusergroup', 'radgroupcheck', 'radgroupreply']) name \
             LEFT JOIN pg_attribute ON attrelid = to_regclass(name) AND attname = 'groupname' \
             WHERE to_regclass(name) IS NOT NULL"
        }
        Dialect::MySql => {
            "SELECT table_name, MAX(CASE WHEN column_name = 'groupname' THEN collation_name END) \
             FROM information_schema.columns WHERE table_schema = DATABASE() \
             AND table_name IN ('radusergroup', 'radgroupcheck', 'radgroupreply') GROUP BY table_name"
        }
    }
}
