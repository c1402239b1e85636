//! The client of the admin API behind `radgate ctl`.

mod connection;
mod field;
mod operations;
pub(crate) mod print;
mod tokens;

pub(crate) use self::connection::{Call, Connection, Trust, listener_in};
pub(crate) use self::operations::{GROUPS, OPERATIONS, Operation, RULE_COLUMNS, SIGN_IN};
pub(crate) use self::tokens::TokenFile;
