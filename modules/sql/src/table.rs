//! Many rows into a table, fitted to the columns that this database has.

use jiff::Timestamp;
use radgate_db::{Dialect, Statement, Value, number};
use radgate_pipeline::accounting::digest;

use crate::database::{Database, Error};
use crate::text::as_ascii;

/// A statement is prepared for each number of rows, so only powers of two up to this are used.
const MAX_ROWS_AT_ONCE: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ColumnType {
    /// Cut short if the column is.
    Text,
    /// Text that tells rows apart, and so is replaced by its digest rather than cut.
    Key,
    Number,
    Time,
    /// A time that people read, which SQLite keeps as text.
    Date,
}

/// The values of a row come in the order of these.
pub(crate) type Fields = [(&'static str, ColumnType)];

/// Schemas differ with their age: old ones lack columns, and have shorter ones.
pub(crate) struct Table {
    pub(crate) name: &'static str,
    pub(crate) dialect: Dialect,
    pub(crate) columns: Vec<Column>,
}

pub(crate) struct Column {
    pub(crate) name: &'static str,
    pub(crate) takes_null: bool,
    field: usize,
    column_type: ColumnType,
    length: Option<usize>,
    /// Whether it is PostgreSQL's `timestamp`, which drops the zone of a text that it is given.
    lacks_zone: bool,
}

impl Table {
    /// `None` if the database has no such table.
    pub(crate) async fn describe(
        database: &Database,
        name: &'static str,
        fields: &Fields,
    ) -> Result<Option<Self>, Error> {
        let columns = Self::columns_of(database, name, fields).await?;
        Ok((!columns.is_empty()).then_some(Self {
            name,
            dialect: database.dialect(),
            columns,
        }))
    }

    /// Those of `fields` that the table has.
    pub(crate) async fn columns_of(
        database: &Database,
        name: &str,
        fields: &Fields,
    ) -> Result<Vec<Column>, Error> {
        let query = match database.dialect() {
            Dialect::Sqlite => "SELECT name, \"notnull\", NULL, 0 FROM pragma_table_info(?)",
            Dialect::Postgres => {
                "SELECT attname, attnotnull::int, \
                 CASE WHEN atttypid IN ('varchar'::regtype, 'bpchar'::regtype) THEN atttypmod - 4 END, \
                 (atttypid = 'timestamp'::regtype)::int \
                 FROM pg_attribute WHERE attrelid = to_regclass(?) AND attnum > 0"
            }
            Dialect::MySql => {
                "SELECT column_name, is_nullable = 'NO', character_maximum_length, 0 \
                 FROM information_schema.columns WHERE table_schema = DATABASE() AND table_name = ?"
            }
        };
        let query = Statement::built_in(query, vec![name.into()]);
        let found = database.fetch_at_once(&query).await?;
        let column = |(field, &(name, column_type)): (usize, &(&'static str, ColumnType))| {
            let row = found
                .iter()
                .find(|row| row[0].eq_ignore_ascii_case(name.as_bytes()))?;
            Some(Column {
                name,
                takes_null: number(&row[1]) == Some(0),
                field,
                column_type,
                length: number(&row[2]).and_then(|length| length.try_into().ok()),
                lacks_zone: number(&row[3]) == Some(1),
            })
        };
        Ok(fields.iter().enumerate().filter_map(column).collect())
    }

    pub(crate) fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    /// Statements that insert the rows, each ending in `on_conflict`.
    pub(crate) fn insert(&self, rows: &[&[Value]], on_conflict: &str) -> Vec<Statement> {
        let names: Vec<_> = self.columns.iter().map(|column| column.name).collect();
        let (table, names) = (self.name, names.join(", "));
        if self.dialect == Dialect::Postgres {
            // With its zone given back, a time is stored in that of the session.
            let source = |column: &Column| {
                let zone = if column.lacks_zone {
                    " AT TIME ZONE 'UTC'"
                } else {
                    ""
                };
                format!("{}{zone}", column.name)
            };
            let sources = self
                .columns
                .iter()
                .map(source)
                .collect::<Vec<_>>()
                .join(", ");
            // One statement for any number of rows, which takes its types from the table.
            let text = format!(
                "INSERT INTO {table} ({names}) SELECT {sources} \
                 FROM json_populate_recordset(NULL::{table}, ?) {on_conflict}"
            );
            return vec![Statement::built_in(&text, vec![self.as_json(rows)])];
        }
        let places: Vec<_> = self
            .columns
            .iter()
            .map(|column| match (column.column_type, self.dialect) {
                (ColumnType::Date, Dialect::Sqlite) => {
                    "datetime(?, 'unixepoch', 'localtime')".into()
                }
                (ColumnType::Date | ColumnType::Time, dialect) => dialect.time("?"),
                _ => "?".into(),
            })
            .collect();
        let one_row = format!("({})", places.join(", "));
        let (mut statements, mut rest) = (Vec::new(), rows);
        while !rest.is_empty() {
            let count = MAX_ROWS_AT_ONCE.min(1 << rest.len().ilog2());
            let places = vec![one_row.as_str(); count].join(", ");
            let text = format!("INSERT INTO {table} ({names}) VALUES {places} {on_conflict}");
            let values = rest[..count].iter().flat_map(|row| {
                self.columns
                    .iter()
                    .map(|column| column.fit(&row[column.field]))
            });
            statements.push(Statement::built_in(&text, values.collect()));
            rest = &rest[count..];
        }
        statements
    }

    fn as_json(&self, rows: &[&[Value]]) -> Value {
        let objects = rows.iter().map(|row| {
            let members = self.columns.iter().filter_map(|column| {
                let value = match (column.fit(&row[column.field]), column.column_type) {
                    (Value::Number(seconds), ColumnType::Time | ColumnType::Date) => {
                        Timestamp::from_second(seconds).ok()?.to_string()
                    }
                    (Value::Text(text), _) => text,
                    (other, _) => other.to_text()?,
                };
                Some((column.name.to_owned(), value.into()))
            });
            serde_json::Value::Object(members.collect())
        });
        Value::Text(serde_json::Value::Array(objects.collect()).to_string())
    }
}

impl Column {
    pub(crate) fn can_hold(&self, characters: usize) -> bool {
        self.length.is_none_or(|length| length >= characters)
    }

    pub(crate) fn fit(&self, value: &Value) -> Value {
        match (value, self.column_type) {
            (Value::Null, ColumnType::Text | ColumnType::Key) if !self.takes_null => "".into(),
            (Value::Null, ColumnType::Number) if !self.takes_null => Value::Number(0),
            (Value::Text(text), column_type)
                if let Some(length) = self.length
                    && text.chars().nth(length).is_some() =>
            {
                let whole = match column_type {
                    ColumnType::Key => &digest(text.as_bytes()),
                    _ => text,
                };
                Value::Text(whole.chars().take(length).collect())
            }
            _ => value.clone(),
        }
    }
}

/// The row with nothing but ASCII in it, if that differs.
pub(crate) fn in_ascii(row: &[Value]) -> Option<Vec<Value>> {
    let encode = |value: &Value| match value {
        Value::Text(text) => Value::Text(as_ascii(text)),
        other => other.clone(),
    };
    let ascii: Vec<_> = row.iter().map(encode).collect();
    (ascii != row).then_some(ascii)
}
