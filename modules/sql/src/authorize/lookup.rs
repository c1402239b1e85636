//! Reads all that the tables say about one name.

use std::sync::Arc;

use radgate_db::{Row, Statement, number};
use radgate_pipeline::expansion::Template;
use radgate_pipeline::{Build, Request, Scope};
use radgate_radius::{Dictionary, Pair, known};
use radgate_source::Table;

use super::item::Item;
use super::joined::{self, Joined};
use super::layout::LayoutCache;
use crate::database::{Database, Error, Kind};
use crate::query::Binder;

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
    /// How the first check item spells the user's name, which the database took for the same.
    pub(super) stored_name: Vec<u8>,
    /// In the order of their priority.
    pub(super) groups: Vec<Entry>,
    /// Why the groups' items are not known. It matters only if the groups are to be tried.
    group_error: Option<Error>,
}

pub(super) struct Lookup {
    binder: Binder,
    layouts: LayoutCache,
    joined: Joined,
    check: Query,
    reply: Query,
    groups: Query,
    group_check: Query,
    group_reply: Query,
}

enum Query {
    /// It takes the name of the user or the group.
    BuiltIn(Statement),
    Custom(Template),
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
                .map_or(Query::Off, Query::Custom),
        };
        let items = |key, table, owner| {
            let cast = joined::as_text(database.dialect());
            let columns = format!("id{cast}, {owner}, attribute, value, op");
            query(
                key,
                &format!("SELECT {columns} FROM {table} WHERE {owner} = ? ORDER BY {table}.id"),
            )
        };
        Self {
            binder: binder.clone(),
            layouts: LayoutCache::default(),
            joined: Joined::new(database),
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
        let user = self.binder.encoding.encode(name);
        let layout = self.layouts.layout(database).await?;
        let mut refusal = None;
        if layout.can_join && self.is_built_in() {
            match self.joined.fetch(database, &user, layout.has_groups).await {
                Ok(rows) => {
                    return Ok(parse_joined_rows(name, rows)?.lacking_groups_if(!layout.has_groups));
                }
                Err(error) if matches!(error.kind, Kind::Refused | Kind::BadData) => {
                    refusal = Some(error);
                }
                Err(error) => return Err(error),
            }
        }
        let separately =
            self.find_separately(database, name, layout.has_groups, dictionary, request);
        // Most logins never need its large future.
        let found = Box::pin(separately).await.inspect_err(|error| {
            if error.kind == Kind::Refused {
                self.layouts.forget();
            }
        })?;
        // One odd name must not slow down everyone's logins.
        if let Some(refusal) = refusal
            && refusal.kind == Kind::Refused
            && (user.is_ascii() || !refusal.is_outside_charset)
        {
            self.layouts.record_refused_join(database, &refusal);
        }
        Ok(found)
    }

    fn is_built_in(&self) -> bool {
        let queries = [
            &self.check,
            &self.reply,
            &self.groups,
            &self.group_check,
            &self.group_reply,
        ];
        queries
            .iter()
            .all(|query| matches!(query, Query::BuiltIn(_)))
    }

    /// A round trip for each table, and for each group.
    async fn find_separately(
        &self,
        database: &Database,
        name: &[u8],
        has_groups: bool,
        dictionary: &Dictionary,
        request: &mut Request,
    ) -> Result<Found, Error> {
        let scope = Scope::new(dictionary, request);
        let user = self.binder.encoding.encode(name);
        let mut found = Found::default();
        found.user.name = name.into();
        let checks = self.fetch(&self.check, database, &user, scope).await?;
        if checks.is_none() && matches!(self.check, Query::Custom(_)) {
            return Ok(found);
        }
        let checks = checks.unwrap_or_default();
        let stored_name = checks.first().and_then(|row| row.get(1));
        found.stored_name = stored_name.cloned().unwrap_or_default();
        found.user.checks = items(checks)?;
        found.user.replies = items(self.rows(&self.reply, database, &user, scope).await?)?;
        if !has_groups && matches!(self.groups, Query::BuiltIn(_)) {
            return Ok(found.lacking_groups_if(true));
        }
        let rows = self.rows(&self.groups, database, &user, scope).await;
        let rows = rows.map_err(|error| match (&self.groups, error.kind) {
            (Query::BuiltIn(_), Kind::Refused) => Error::refused(format!(
                "cannot read radusergroup: {error}; to do without groups, set `queries.groups = \"\"`"
            )),
            _ => error,
        })?;
        for name in rows.iter().filter_map(|row| row.first()) {
            found.group(name)?;
        }
        for group in &mut found.groups {
            let list = &mut request.lists.request;
            list.set(Pair::new(known::SQL_GROUP, &group.name));
            let scope = Scope::new(dictionary, request);
            let read = self.read_items(group, database, scope).await;
            request.lists.request.remove_all(known::SQL_GROUP);
            match read {
                Ok(()) => {}
                Err(error) if error.kind == Kind::Refused => {
                    found.group_error = Some(error);
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(found)
    }

    async fn read_items(
        &self,
        group: &mut Entry,
        database: &Database,
        scope: Scope<'_>,
    ) -> Result<(), Error> {
        let name = String::from_utf8_lossy(&group.name);
        group.checks = items(self.rows(&self.group_check, database, &name, scope).await?)?;
        group.replies = items(self.rows(&self.group_reply, database, &name, scope).await?)?;
        Ok(())
    }

    /// A table has no rows for a name that it cannot hold. An admin's query may read several tables,
    /// of which some could, and then the rows that are lost might be those that forbid.
    async fn rows(
        &self,
        query: &Query,
        database: &Database,
        owner: &str,
        scope: Scope<'_>,
    ) -> Result<Vec<Row>, Error> {
        match (self.fetch(query, database, owner, scope).await?, query) {
            (None, Query::Custom(_)) => {
                Err("a query compares the name with a column whose character set lacks it".into())
            }
            (rows, _) => Ok(rows.unwrap_or_default()),
        }
    }

    /// `None` if the table's character set cannot hold the name.
    async fn fetch(
        &self,
        query: &Query,
        database: &Database,
        owner: &str,
        scope: Scope<'_>,
    ) -> Result<Option<Vec<Row>>, Error> {
        let mut statement = match query {
            Query::BuiltIn(statement) => statement.with_values(vec![owner.into()]),
            Query::Custom(template) => self.binder.bind(&template.pieces(scope))?,
            Query::Off => return Ok(Some(Vec::new())),
        };
        match database.fetch(&statement).await {
            Err(error) if error.is_outside_charset && !owner.is_ascii() => {
                // MySQL says the same of two columns that do not go together, whatever the name.
                for value in &mut statement.values {
                    if *value == owner.into() {
                        *value = "".into();
                    }
                }
                database.fetch(&statement).await.map(|_| None)
            }
            result => result.map(Some),
        }
    }
}

impl Found {
    /// The groups, if their items could be read.
    pub(super) fn groups_to_try(&self) -> Result<&[Entry], Error> {
        match &self.group_error {
            Some(error) => Err(error.clone()),
            None => Ok(&self.groups),
        }
    }

    fn lacking_groups_if(mut self, lacks_table: bool) -> Self {
        if lacks_table {
            let message = "the database has no table radusergroup; to do without groups, set `read_groups = false`";
            self.group_error = Some(message.into());
        }
        self
    }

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

/// The rows of [`Joined::fetch`].
fn parse_joined_rows(name: &[u8], rows: Vec<Row>) -> Result<Found, Error> {
    let mut rows: Vec<[Vec<u8>; 7]> = rows
        .into_iter()
        .filter_map(|row| row.try_into().ok())
        .collect();
    rows.sort_by_cached_key(|[table, id, _, _, _, owner, priority]| {
        let group = (!is_of_user(table)).then(|| owner.clone());
        // Ids that are no numbers, such as UUIDs, go by their text.
        let id_number = str::from_utf8(id)
            .ok()
            .and_then(|id| id.parse::<i64>().ok());
        (number(priority), group, id_number, id.clone())
    });
    let mut found = Found::default();
    found.user.name = name.into();
    for [table, id, attribute, value, operator, owner, _] in rows {
        if table == b"check" && found.stored_name.is_empty() {
            found.stored_name.clone_from(&owner);
        }
        let items = match &table[..] {
            b"check" => &mut found.user.checks,
            b"reply" => &mut found.user.replies,
            b"group check" => &mut found.group(&owner)?.checks,
            b"group reply" => &mut found.group(&owner)?.replies,
            _ => {
                found.group(&owner)?;
                continue;
            }
        };
        let item = Item {
            id,
            attribute,
            operator,
            value,
        };
        // Someone who is in a group twice gets its rows twice. The id alone does not tell, as a view
        // may give all its rows the same one.
        if is_of_user(&table) || !items.contains(&item) {
            items.push(item);
        }
    }
    Ok(found)
}

fn is_of_user(table: &[u8]) -> bool {
    matches!(table, b"check" | b"reply")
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
