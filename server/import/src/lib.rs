//! Turns another RADIUS server's configuration into one for radgate.
//!
//! Each server that can be imported has a folder, such as `freeradius`. It reads that server's
//! files, notes in `findings` what does not come across as it was, and gives a configuration and a
//! report. `output` writes those, and knows nothing of any other server.

pub mod findings;
pub mod freeradius;
mod output;

use std::path::Path;

use radgate_source::Diagnostic;

use self::output::Destination;
pub use self::output::{OutputError, REPORT_FILE, Report, one_line};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the configuration cannot be read, so nothing was written")]
    Unreadable(Vec<Diagnostic>),
    #[error(transparent)]
    Output(#[from] OutputError),
}

/// Writes the whole of `to`, or nothing.
pub fn import(from: &Path, to: &Path) -> Result<Report, Error> {
    let destination = Destination::new(from, to)?;
    let (config, report) = freeradius::import(from).map_err(Error::Unreadable)?;
    destination.write(config, &report)?;
    Ok(report)
}
