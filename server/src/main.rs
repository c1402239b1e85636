//! The `radgate` binary. The work is in the library, which the fuzz targets link as well.

use std::process::ExitCode;

fn main() -> ExitCode {
    radgate::run().unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
