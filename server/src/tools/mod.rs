//! What the commands other than `serve` do. `cli` reads their arguments.

pub(crate) mod backends;
pub(crate) mod bench;
pub(crate) mod client;
pub(crate) mod ctl;
pub(crate) mod decide;
pub(crate) mod fmt;
pub(crate) mod init;
pub(crate) mod input;
pub(crate) mod man;
pub(crate) mod output;
pub(crate) mod replay;
pub(crate) mod testing;
