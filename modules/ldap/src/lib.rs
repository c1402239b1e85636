//! The `ldap` module: users, their passwords, groups and attributes in a directory.

mod access;
mod bind;
mod connection;
mod directory;
mod entry;
mod groups;
mod mapping;
mod module;
mod query;
mod syntax;

use radgate_pipeline::ModuleType;

pub const TYPE: ModuleType = ModuleType::new("ldap", module::build)
    .answering_queries()
    .safe_in_dry_run();
