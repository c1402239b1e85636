//! SQL and its values, which stay apart all the way to the database.

use std::sync::Arc;

/// Stands in a statement's text for a value that was written in quotes.
pub const QUOTED: char = '\u{1}';
/// Stands for a value that was written bare, as a number is.
pub const BARE: char = '\u{2}';

/// Begins a statement whose plan PostgreSQL is not to keep. A plan that was made while a table was
/// empty reads all of that table, and would stay in use until the table is next analysed.
pub const PLAN_EACH_TIME: &str = "/* plan each time */";

/// More than the built-in statements and any configuration's own have.
pub(crate) const MAX_RENDERED: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Sqlite,
    Postgres,
    MySql,
}

#[derive(Clone, Debug)]
pub struct Statement {
    pub text: Arc<str>,
    pub values: Vec<Value>,
    /// A database's error may quote a value, so then it must not be logged.
    pub has_secret: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Null,
    Number(i64),
    Text(String),
    /// Text that reads as a number and was written bare.
    Numeral(i64),
    Octets(Vec<u8>),
}

/// Statements that are tried in turn until one changes a row.
pub type Alternatives = Vec<Statement>;

/// Each column as text. NULL is empty.
pub type Row = Vec<Vec<u8>>;

/// What a statement gave.
#[derive(Default)]
pub(crate) struct Output {
    pub(crate) rows: Vec<Row>,
    pub(crate) changed: u64,
}

impl Statement {
    /// One of our own, in which each `?` is a value.
    pub fn built_in(text: &str, values: Vec<Value>) -> Self {
        Self {
            text: text.replace('?', QUOTED.encode_utf8(&mut [0; 1])).into(),
            values,
            has_secret: false,
        }
    }

    /// One of our own, in which `$1` is the first value. Each value must be of the same kind
    /// whenever the statement is run, and NULL counts as text.
    pub fn numbered(text: &str, values: Vec<Value>) -> Self {
        Self {
            text: text.into(),
            values,
            has_secret: false,
        }
    }

    pub fn with_values(&self, values: Vec<Value>) -> Self {
        Self {
            text: self.text.clone(),
            values,
            has_secret: false,
        }
    }

    /// The text with `placeholder(index, was_bare)` for each value.
    pub fn render(&self, placeholder: impl Fn(usize, bool) -> String) -> String {
        let mut rendered = String::with_capacity(self.text.len());
        let mut index = 0;
        for character in self.text.chars() {
            if character == QUOTED || character == BARE {
                rendered.push_str(&placeholder(index, character == BARE));
                index += 1;
            } else {
                rendered.push(character);
            }
        }
        rendered
    }

    /// A [`Self::numbered`] statement with a value for each place, as MySQL needs it. `None` for any
    /// other statement.
    pub(crate) fn without_numbers(&self) -> Option<Self> {
        if self.values.is_empty() || self.text.contains([QUOTED, BARE]) {
            return None;
        }
        let mut pieces = self.text.split('$');
        let (mut text, mut values) = (pieces.next()?.to_owned(), Vec::new());
        for piece in pieces {
            let rest = piece.trim_start_matches(|letter: char| letter.is_ascii_digit());
            let number: usize = piece[..piece.len() - rest.len()].parse().ok()?;
            values.push(self.values.get(number.checked_sub(1)?)?.clone());
            text.push(QUOTED);
            text.push_str(rest);
        }
        Some(Self {
            text: text.into(),
            values,
            has_secret: self.has_secret,
        })
    }

    pub fn starts_with_any(&self, keywords: &[&str]) -> bool {
        let mut words = self
            .text
            .split(|letter: char| !letter.is_ascii_alphabetic());
        let first = words.find(|word| !word.is_empty()).unwrap_or_default();
        keywords.iter().any(|word| word.eq_ignore_ascii_case(first))
    }
}

impl Value {
    pub fn to_text(&self) -> Option<String> {
        match self {
            Self::Null => None,
            Self::Number(number) | Self::Numeral(number) => Some(number.to_string()),
            Self::Text(text) => Some(text.clone()),
            Self::Octets(octets) => Some(String::from_utf8_lossy(octets).into()),
        }
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<&String> for Value {
    fn from(text: &String) -> Self {
        Self::Text(text.clone())
    }
}

impl From<Option<&str>> for Value {
    fn from(text: Option<&str>) -> Self {
        text.map_or(Self::Null, Self::from)
    }
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        Self::Number(number)
    }
}

impl From<&[u8]> for Value {
    fn from(octets: &[u8]) -> Self {
        Self::Octets(octets.into())
    }
}

impl Dialect {
    /// A query that gives a row if there is a table of this name, which is in small letters.
    pub fn table_query(self, name: &str) -> Statement {
        let text = match self {
            Self::Sqlite => "SELECT 1 FROM sqlite_schema WHERE lower(name) = $1",
            Self::Postgres => {
                "SELECT 1 FROM pg_tables WHERE schemaname = current_schema() AND tablename = $1"
            }
            Self::MySql => {
                "SELECT 1 FROM information_schema.tables \
                 WHERE table_schema = DATABASE() AND table_name = $1"
            }
        };
        Statement::numbered(text, vec![name.into()])
    }

    /// SQL for the time that is `seconds` after 1970.
    pub fn time(self, seconds: &str) -> String {
        match self {
            Self::Sqlite => seconds.into(),
            Self::Postgres => format!("to_timestamp({seconds})"),
            Self::MySql => format!("FROM_UNIXTIME({seconds})"),
        }
    }

    /// The reverse of [`Self::time`].
    pub fn seconds(self, time: &str) -> String {
        match self {
            Self::Sqlite => {
                format!("iif(typeof({time}) = 'text', unixepoch({time}), {time})")
            }
            // A `timestamp` is in the session's zone, but `extract` alone would take it for UTC.
            Self::Postgres => {
                format!("CAST(extract(epoch FROM CAST({time} AS timestamptz)) AS bigint)")
            }
            Self::MySql => format!("CAST(UNIX_TIMESTAMP({time}) AS SIGNED)"),
        }
    }
}

/// The whole part of a column that holds a number.
pub fn number(column: &[u8]) -> Option<i64> {
    let text = str::from_utf8(column).ok()?.trim();
    let fractional = || Some(text.parse::<f64>().ok()? as i64);
    text.parse().ok().or_else(fractional)
}
