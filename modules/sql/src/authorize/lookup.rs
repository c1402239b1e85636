//! Reads all that the tables say about one name.

use std::sync::Arc;

use radgate_pipeline::expansion::Template;
use radgate_pipeline::text::Table;
use radgate_pipeline::{Build, Request, Scope};
use radgate_radius::{Dictionary, Pair, known};

use super::item::Item;
use super::together::Together;
use crate::database::{Database, Error};
use crate::query::Binder;
use crate::statement::{Dialect, Row, Statement, Value, number};

/// The five tables in one round trip. The first column says which a row is from.
pub(super) const EVERYTHING: &str = "\
    SELECT 'check', id, attribute, value, op, '', 0 FROM radcheck WHERE username = ? \
    UNION ALL SELECT 'reply', id, attribute, value, op, '', 0 FROM radreply WHERE username = ? \
    UNION ALL SELECT 'member', 0, '', '', '', groupname, priority FROM radusergroup WHERE username = ? \
    UNION ALL SELECT 'group check', item.id, item.attribute, item.value, item.op, m.groupname, m.priority \
        FROM radusergroup m JOIN radgroupcheck item ON item.groupname = m.groupname WHERE m.username = ? \
    UNION ALL SELECT 'group reply', item.id, item.attribute, item.value, item.op, m.groupname, m.priority \
        FROM radusergroup m JOIN radgroupreply item ON item.groupname = m.groupname WHERE m.username = ?";

const MAX_GROUPS: usize = 1024;

/// The check and reply items of a user or a group.
#[derive(Default)]
pub(super) struct Entry {
    pub(super) name: Vec<u8>,
    pub(super) checks: Vec<Item>,
    pub(super) replies: Vec<Item>,
}

#[derive(Default)]
pub(super) struct Found {
    pub(super) user: Entry,
    /// In the order of their priority.
    pub(super) groups: Vec<Entry>,
}

pub(super) struct Lookup {
    binder: Binder,
    everything: Statement,
    together: Together,
    check: Query,
    reply: Query,
    groups: Query,
    group_check: Query,
    group_reply: Query,
}

enum Query {
    /// It takes the name of the user or the group.
    BuiltIn(Statement),
    Replaced(Template),
    Off,
}

impl Lookup {
    pub(super) fn load(
        queries: &Table,
        database: &Arc<Database>,
        binder: &Binder,
        build: &Build,
    ) -> Self {
        let query = |key, built_in: &str| match queries.get(key) {
            None => Query::BuiltIn(Statement::built_in(built_in, Vec::new())),
            Some(setting) if setting.as_str() == Some("") => Query::Off,
            Some(setting) => binder
                .compile(setting, build)
                .map_or(Query::Off, Query::Replaced),
        };
        let items = |key, table, owner| {
            let columns = format!("id, {owner}, attribute, value, op");
            query(
                key,
                &format!("SELECT {columns} FROM {table} WHERE {owner} = ? ORDER BY id"),
            )
        };
        Self {
            binder: binder.clone(),
            everything: Statement::built_in(EVERYTHING, Vec::new()),
            together: Together::new(database),
            check: items("check", "radcheck", "username"),
            reply: items("reply", "radreply", "username"),
            groups: query(
                "groups",
                "SELECT groupname FROM radusergroup WHERE username = ? ORDER BY priority, groupname",
            ),
            group_check: items("group_check", "radgroupcheck", "groupname"),
            group_reply: items("group_reply", "radgroupreply", "groupname"),
        }
    }

    pub(super) fn reads_checks(&self) -> bool {
        !matches!(self.check, Query::Off)
    }

    /// Leaves `name` in SQL-User-Name, and no SQL-Group.
    pub(super) async fn find(
        &self,
        database: &Database,
        name: &[u8],
        dictionary: &Dictionary,
        request: &mut Request,
    ) -> Result<Found, Error> {
        let list = &mut request.lists.request;
        list.set(Pair::new(known::SQL_USER_NAME, name));
        list.remove_all(known::SQL_GROUP);
        let queries = [
            &self.check,
            &self.reply,
            &self.groups,
            &self.group_check,
            &self.group_reply,
        ];
        let user = Value::Text(self.binder.encoding.encode(name));
        if queries
            .iter()
            .all(|query| matches!(query, Query::BuiltIn(_)))
        {
            // A rehearsal has no runtime that lasts, in which the shared queries could run.
            if database.dialect() == Dialect::Postgres && database.is_live() {
                let rows = self.together.fetch(self.binder.encoding.encode(name));
                return sort_out(name, rows.await?);
            }
            let statement = self.everything.with_values(vec![user; queries.len()]);
            return sort_out(name, database.fetch(&statement).await?);
        }
        let scope = Scope::new(dictionary, request);
        let entry = Entry {
            name: name.into(),
            checks: items(self.fetch(&self.check, database, &user, scope).await?)?,
            replies: items(self.fetch(&self.reply, database, &user, scope).await?)?,
        };
        let mut found = Found {
            user: entry,
            groups: Vec::new(),
        };
        let rows = self.fetch(&self.groups, database, &user, scope).await?;
        for name in rows.iter().filter_map(|row| row.first()) {
            found.group(name)?;
        }
        for group in &mut found.groups {
            request
                .lists
                .request
                .set(Pair::new(known::SQL_GROUP, &group.name));
            let scope = Scope::new(dictionary, request);
            let name = Value::Text(String::from_utf8_lossy(&group.name).into());
            let checks = self.fetch(&self.group_check, database, &name, scope).await;
            let replies = self.fetch(&self.group_reply, database, &name, scope).await;
            request.lists.request.remove_all(known::SQL_GROUP);
            (group.checks, group.replies) = (items(checks?)?, items(replies?)?);
        }
        Ok(found)
    }

    async fn fetch(
        &self,
        query: &Query,
        database: &Database,
        owner: &Value,
        scope: Scope<'_>,
    ) -> Result<Vec<Row>, Error> {
        let statement = match query {
            Query::BuiltIn(statement) => statement.with_values(vec![owner.clone()]),
            Query::Replaced(template) => self.binder.bind(&template.pieces(scope))?,
            Query::Off => return Ok(Vec::new()),
        };
        database.fetch(&statement).await
    }
}

impl Found {
    fn group(&mut self, name: &[u8]) -> Result<&mut Entry, Error> {
        let known = self.groups.iter().rposition(|group| group.name == name);
        let index = known.unwrap_or(self.groups.len());
        if index == MAX_GROUPS {
            let message = format!("the user has more than the limit of {MAX_GROUPS} groups");
            return Err(Error::refused(message));
        }
        if known.is_none() {
            self.groups.push(Entry {
                name: name.into(),
                ..Entry::default()
            });
        }
        Ok(&mut self.groups[index])
    }
}

/// The rows of [`EVERYTHING`].
fn sort_out(name: &[u8], rows: Vec<Row>) -> Result<Found, Error> {
    let mut rows: Vec<[Vec<u8>; 7]> = rows
        .into_iter()
        .filter_map(|row| row.try_into().ok())
        .collect();
    rows.sort_by_cached_key(|[_, id, _, _, _, group, priority]| {
        (number(priority), group.clone(), number(id))
    });
    let mut found = Found::default();
    found.user.name = name.into();
    for [table, id, attribute, value, operator, group, _] in rows {
        let items = match &table[..] {
            b"check" => &mut found.user.checks,
            b"reply" => &mut found.user.replies,
            b"group check" => &mut found.group(&group)?.checks,
            b"group reply" => &mut found.group(&group)?.replies,
            _ => {
                found.group(&group)?;
                continue;
            }
        };
        // Someone who is in a group twice gets its rows twice.
        if group.is_empty() || items.iter().all(|item| item.id != id) {
            items.push(Item {
                id,
                attribute,
                operator,
                value,
            });
        }
    }
    Ok(found)
}

fn items(rows: Vec<Row>) -> Result<Vec<Item>, Error> {
    let item = |mut row: Row| {
        row.truncate(5);
        let [id, _, attribute, value, operator] = row.try_into().map_err(|_| {
            Error::refused(
                "a query for items must give five columns: id, name, attribute, value, op",
            )
        })?;
        Ok(Item {
            id,
            attribute,
            operator,
            value,
        })
    };
    rows.into_iter().map(item).collect()
}
