//! The new directory.

mod destination;
mod layout;
mod main_file;

pub(crate) use self::destination::Destination;
pub(crate) use self::main_file::MainFile;
