//! `radgate client`, which stands in for radclient.

mod connection;
mod errand;
mod filter;
mod session;

use self::connection::Route;
pub(crate) use self::errand::Errand;
pub(crate) use self::filter::Filter;
pub(crate) use self::session::{Session, Verbosity};
