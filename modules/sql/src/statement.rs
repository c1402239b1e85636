//! SQL and its values, which stay apart all the way to the database.

use std::sync::Arc;

/// Stands in a statement's text for a value that was written in quotes.
pub(crate) const QUOTED: char = '\u{1}';
/// Stands for a value that was written bare, as a number is.
pub(crate) const BARE: char = '\u{2}';

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    Sqlite,
    Postgres,
    MySql,
}

#[derive(Clone, Debug)]
pub(crate) struct Statement {
    pub(crate) text: Arc<str>,
    pub(crate) values: Vec<Value>,
    /// A database's complaint may quote a value, so then it must not be logged.
    pub(crate) has_secret: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value {
    Null,
    Number(i64),
    Text(String),
    /// Text that reads as a number and was written bare.
    Numeral(i64),
}

/// Statements that are tried in turn until one changes a row.
pub(crate) type Alternatives = Vec<Statement>;

/// Each column as text. NULL is empty.
pub(crate) type Row = Vec<Vec<u8>>;

impl Statement {
    /// One of our own, in which each `?` is a value.
    pub(crate) fn built_in(text: &str, values: Vec<Value>) -> Self {
        Self {
            text: text.replace('?', QUOTED.encode_utf8(&mut [0; 1])).into(),
            values,
            has_secret: false,
        }
    }

    pub(crate) fn with_values(&self, values: Vec<Value>) -> Self {
        Self {
            text: self.text.clone(),
            values,
            has_secret: false,
        }
    }

    /// The text with `placeholder(index, was_bare)` for each value.
    pub(crate) fn render(&self, placeholder: impl Fn(usize, bool) -> String) -> String {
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

    pub(crate) fn starts_with_any(&self, keywords: &[&str]) -> bool {
        let mut words = self
            .text
            .split(|letter: char| !letter.is_ascii_alphabetic());
        let first = words.find(|word| !word.is_empty()).unwrap_or_default();
        keywords.iter().any(|word| word.eq_ignore_ascii_case(first))
    }
}

impl Value {
    pub(crate) fn to_text(&self) -> Option<String> {
        match self {
            Self::Null => None,
            Self::Number(number) | Self::Numeral(number) => Some(number.to_string()),
            Self::Text(text) => Some(text.clone()),
        }
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl Dialect {
    /// SQL for the time that is `seconds` after 1970.
    pub(crate) fn time(self, seconds: &str) -> String {
        match self {
            Self::Sqlite => seconds.into(),
            Self::Postgres => format!("to_timestamp({seconds})"),
            Self::MySql => format!("FROM_UNIXTIME({seconds})"),
        }
    }

    /// The reverse of [`Self::time`].
    pub(crate) fn seconds(self, time: &str) -> String {
        match self {
            Self::Sqlite => {
                format!("iif(typeof({time}) = 'text', unixepoch({time}), {time})")
            }
            Self::Postgres => format!("CAST(extract(epoch FROM {time}) AS bigint)"),
            Self::MySql => format!("CAST(UNIX_TIMESTAMP({time}) AS SIGNED)"),
        }
    }
}

/// The whole part of a column that holds a number.
pub(crate) fn number(column: &[u8]) -> Option<i64> {
    let text = str::from_utf8(column).ok()?.trim();
    let fractional = || Some(text.parse::<f64>().ok()? as i64);
    text.parse().ok().or_else(fractional)
}
