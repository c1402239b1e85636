//! The format of the `users` file, which hints, huntgroups and attribute filters share.

mod entry;
mod item;
mod parser;
mod rule;

pub(crate) use entry::{Entry, RawItem};
pub(crate) use item::ItemCompiler;
pub(crate) use parser::read_entries;
pub(crate) use rule::{Conditions, Rule, apply_items, fail_at, name_pair, repeats};
