//! The `cache` module, of which there are two kinds: one remembers the attributes that its `update`
//! names, and the other what another module did.

mod attributes;
mod item;
mod results;
mod store;

use std::time::Duration;

use radgate_pipeline::{Build, Module, ModuleType};
use radgate_source::Table;

pub(crate) const TYPE: ModuleType = ModuleType::new("cache", build).safe_in_dry_run();

fn build(name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let ttl = table.period("ttl", Duration::from_secs(60));
    match (table.get("module"), table.get("update")) {
        (Some(module), update) => {
            if let Some(update) = update {
                update.error("a cache has either `module` or `update`, and not both");
            }
            results::build(module, ttl, table, build)
        }
        (None, Some(update)) => attributes::build(name, update, ttl, table, build),
        (None, None) => {
            let message = "a cache needs `module`, to remember its results, or `update`, to remember attributes";
            build.loader.error(&table.location(), message);
            None
        }
    }
}
