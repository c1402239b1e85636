//! The new directory: what an importer fills in, and how it is written.

mod config;
mod destination;
mod main_file;
mod new_places;
mod report;

pub(crate) use self::config::{
    CERTIFICATE_SITE, Config, ConfigTable, DEFAULT_SITE, File, ModuleConfig, Sections, UniqueNames,
    plain_name, unused_name,
};
pub(crate) use self::destination::Destination;
pub use self::destination::OutputError;
pub(crate) use self::new_places::Landmark;
pub use self::report::{REPORT_FILE, Report, one_line};
