//! The `ldap` module: users, their passwords, groups and attributes in a directory.

mod bind;
mod check;
mod connection;
mod directory;
mod groups;
mod mapping;
mod module;
mod query;
mod settings;
mod syntax;

pub use module::TYPE;
