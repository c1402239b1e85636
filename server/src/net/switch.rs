//! A demand on a peer that is either set, or learned from its first packets.

use std::sync::OnceLock;

use radgate_source::Table;

/// A setting that is `true`, `false` or `"auto"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Switch {
    Fixed(bool),
    /// The peer's first packets decide.
    Auto,
}

impl Switch {
    pub(crate) fn load(table: &Table, key: &'static str, default: Self) -> Self {
        let words = [
            ("auto", Self::Auto),
            ("true", Self::Fixed(true)),
            ("false", Self::Fixed(false)),
        ];
        let given = table.get(key).and_then(|setting| match setting.as_str() {
            Some(_) => setting.choice(&words),
            None => setting.boolean().map(Self::Fixed),
        });
        given.unwrap_or(default)
    }

    /// Where the server keeps its value. For `"auto"`, that is empty until it has been learned.
    pub(crate) fn to_cell(self) -> OnceLock<bool> {
        match self {
            Self::Fixed(value) => OnceLock::from(value),
            Self::Auto => OnceLock::new(),
        }
    }
}
