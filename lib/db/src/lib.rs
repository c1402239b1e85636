//! One layer over PostgreSQL, MySQL and SQLite, for the `sql` module, the shared state and the admin
//! database.
//!
//! A URL is read into a [`Target`]. A [`Database`] keeps the connections to one, and runs
//! [`Statement`]s on them.

mod connection;
mod database;
mod error;
mod health;
mod hosts;
mod mysql;
mod pool;
mod postgres;
mod schema;
mod sqlite;
mod statement;
mod target;
mod tls;
mod transaction;
mod url;

pub use connection::Access;
pub use database::Database;
pub use error::{Error, Kind};
pub use pool::{Options, Repeat};
pub use schema::Schema;
pub use statement::{Alternatives, BARE, Dialect, QUOTED, Row, Statement, Value, number};
pub use target::Target;
pub use tls::files::{Identity, read_authorities};
pub use transaction::Transaction;
pub use url::{Given, Url, UrlError, read_url};
