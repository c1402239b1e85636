//! The names of home servers and pools, and which of them nothing uses.

use std::cell::Cell;

use foldhash::HashMap;
use radgate_pipeline::PoolId;
use radgate_source::{Loader, Location, Setting, Table};

/// The position of each table of one kind, by its name.
pub(super) struct Names<'a> {
    kind: &'static str,
    positions: HashMap<&'a str, usize>,
    /// Where each table is, and whether anything has named it.
    tables: Vec<(Location, Cell<bool>)>,
}

impl<'a> Names<'a> {
    pub(super) fn iter(&self) -> impl Iterator<Item = (&str, usize)> {
        self.positions
            .iter()
            .map(|(name, position)| (*name, *position))
    }

    /// Says whether there is a table of this name.
    pub(super) fn note_named(&self, name: &str) -> bool {
        let position = self.positions.get(name);
        position
            .inspect(|&&position| self.tables[position].1.set(true))
            .is_some()
    }

    pub(super) fn of(kind: &'static str, tables: &Table<'a>) -> Self {
        let positions = tables.entries().map(Setting::key).zip(0..).collect();
        let unused = |table: Setting| (table.key_location(), Cell::new(false));
        let tables = tables.entries().map(unused).collect();
        Self {
            kind,
            positions,
            tables,
        }
    }

    pub(super) fn report_unused(&self, lint: &'static str, nobody: &str, loader: &Loader) {
        for (name, position) in &self.positions {
            let (location, is_used) = &self.tables[*position];
            if !is_used.get() {
                let message = format!("{nobody} uses the {} `{name}`", self.kind);
                loader.lint(lint, location, message, "no request is ever sent there");
            }
        }
    }

    pub(super) fn position(&self, name: Setting) -> Option<usize> {
        let position = self.positions.get(name.string()?).copied();
        if position.is_none() {
            let mut known: Vec<_> = self.positions.keys().copied().collect();
            known.sort_unstable();
            name.unknown(self.kind, known);
        }
        position.inspect(|position| self.tables[*position].1.set(true))
    }

    pub(super) fn find(&self, name: Setting) -> Option<PoolId> {
        self.position(name).map(PoolId)
    }
}
