//! The `sql` module: users, quotas, accounting and clients in FreeRADIUS's table layout.

mod accounting;
mod authorize;
mod batcher;
mod clients;
mod database;
mod module;
mod query;
mod text;

use radgate_pipeline::ModuleType;

pub const SQL: ModuleType = ModuleType::new("sql", module::build)
    .answering_queries()
    .safe_in_dry_run();
