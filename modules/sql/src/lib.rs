//! The `sql` module: users, quotas, accounting and clients in FreeRADIUS's table layout.

mod accounting;
mod authorize;
mod batcher;
mod clients;
mod database;
mod module;
mod query;
mod text;

pub use module::SQL;
