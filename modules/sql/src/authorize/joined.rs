//! The five tables in one round trip.

use std::sync::Arc;

use radgate_db::{Dialect, Row, Statement, Value};

use super::together::Together;
use crate::database::{Database, Error};

pub(super) struct Joined {
    with_groups: Statement,
    without_groups: Statement,
    together: Together,
}

impl Joined {
    pub(super) fn new(database: &Arc<Database>) -> Self {
        let statement =
            |has_groups| Statement::built_in(&query(database.dialect(), has_groups), Vec::new());
        Self {
            with_groups: statement(true),
            without_groups: statement(false),
            together: Together::new(database),
        }
    }

    /// The rows of [`query`] for this name.
    pub(super) async fn fetch(
        &self,
        database: &Database,
        name: &str,
        has_groups: bool,
    ) -> Result<Vec<Row>, Error> {
        // A dry run has no runtime that lasts, in which the shared queries could run.
        if has_groups && database.dialect() == Dialect::Postgres && database.is_live() {
            return self.together.fetch(name.into()).await;
        }
        let statement = if has_groups {
            self.with_groups.with_values(vec![Value::from(name); 5])
        } else {
            self.without_groups.with_values(vec![Value::from(name); 2])
        };
        database.fetch(&statement).await
    }
}

/// Each `?` is the user's name. A row says which table it is from, and then has the item's id,
/// attribute, value and operator, and the name and priority of its group, or else its
/// user's name as the table spells it.
pub(super) fn query(dialect: Dialect, has_groups: bool) -> String {
    let cast = as_text(dialect);
    let item = format!("item.id{cast}, item.attribute, item.value, item.op{cast}");
    let group = format!("m.groupname{cast}, m.priority{cast}");
    let of_user = |list| {
        format!(
            "SELECT '{list}', {item}, item.username{cast}, '0' FROM rad{list} item \
             WHERE item.username = ?"
        )
    };
    let of_groups = |list| {
        format!(
            "SELECT 'group {list}', {item}, {group} FROM radusergroup m \
             JOIN radgroup{list} item ON item.groupname = m.groupname WHERE m.username = ?"
        )
    };
    let mut parts = vec![of_user("check"), of_user("reply")];
    if has_groups {
        parts.extend([
            format!(
                "SELECT 'member', '0', '', '', '', {group} FROM radusergroup m WHERE m.username = ?"
            ),
            of_groups("check"),
            of_groups("reply"),
        ]);
    }
    parts.join(" UNION ALL ")
}

/// What follows a column to make text of it. PostgreSQL wants one type in each column of a union,
/// and ids may be UUIDs or `op` an enum.
pub(super) fn as_text(dialect: Dialect) -> &'static str {
    match dialect {
        Dialect::Postgres => "::text",
        Dialect::Sqlite | Dialect::MySql => "",
    }
}
