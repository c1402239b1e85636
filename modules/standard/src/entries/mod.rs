//! The format of the `users` file, which hints, huntgroups and attribute filters share.

mod item;
mod rule;
mod syntax;

pub(crate) use item::ItemCompiler;
pub(crate) use rule::{Conditions, Rule, apply_items, name_pair};
pub(crate) use syntax::{Entry, RawItem, read_entries};
