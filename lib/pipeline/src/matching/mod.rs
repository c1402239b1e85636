//! Comparisons, as policies, the `users` file and attribute filters make them.

mod pattern;
mod perl;
mod posix;
mod relation;
mod schedule;
mod test;

use std::cmp::Ordering;

pub use pattern::{CAPTURE_GROUPS, Captures, Pattern};
pub use perl::{PERL_MARK, looks_like_perl};
pub use relation::{Question, Relation, Side};
pub use schedule::{Schedule, ScheduleError, parse_time_of_day};
pub use test::{Check, Finding, Subject, Test};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Matches,
    DoesNotMatch,
    Present,
    Absent,
}

const SYMBOLS: [(&str, Comparison); 10] = [
    ("==", Comparison::Equal),
    ("!=", Comparison::NotEqual),
    ("<", Comparison::Less),
    ("<=", Comparison::LessOrEqual),
    (">", Comparison::Greater),
    (">=", Comparison::GreaterOrEqual),
    ("=~", Comparison::Matches),
    ("!~", Comparison::DoesNotMatch),
    ("=*", Comparison::Present),
    ("!*", Comparison::Absent),
];

impl Comparison {
    pub fn from_symbol(symbol: &[u8]) -> Option<Self> {
        let found = SYMBOLS.iter().find(|(known, _)| known.as_bytes() == symbol);
        found.map(|(_, comparison)| *comparison)
    }

    pub fn symbol(self) -> &'static str {
        let found = SYMBOLS.iter().find(|(_, known)| *known == self);
        found.map_or("", |(symbol, _)| symbol)
    }

    /// Whether the right side is a regex, which is read without the usual escapes.
    pub fn takes_regex(self) -> bool {
        matches!(self, Self::Matches | Self::DoesNotMatch)
    }

    /// Whether a left side that stands in this order to the right side satisfies it.
    #[inline]
    pub fn allows(self, ordering: Ordering) -> bool {
        match self {
            Self::Equal => ordering.is_eq(),
            Self::NotEqual => ordering.is_ne(),
            Self::Less => ordering.is_lt(),
            Self::LessOrEqual => ordering.is_le(),
            Self::Greater => ordering.is_gt(),
            Self::GreaterOrEqual => ordering.is_ge(),
            _ => false,
        }
    }
}

/// Reads the inside of a quoted regex: it is taken as written, except that `\"` is a quote.
pub fn regex_as_written(quoted: &[u8]) -> Vec<u8> {
    let mut regex = Vec::with_capacity(quoted.len());
    let mut bytes = quoted.iter().copied();
    while let Some(byte) = bytes.next() {
        let escaped = if byte == b'\\' { bytes.next() } else { None };
        if escaped != Some(b'"') {
            regex.push(byte);
        }
        regex.extend(escaped);
    }
    regex
}
