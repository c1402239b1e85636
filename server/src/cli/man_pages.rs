use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Command};

use crate::tools::man;

#[derive(Args)]
pub(super) struct Arguments {
    /// The directory of the manual's Markdown pages
    manual: PathBuf,
    /// Where man1/ and man5/ go
    output: PathBuf,
}

pub(super) fn run(arguments: &Arguments, command: Command) -> Result<ExitCode> {
    man::write_commands(command, &arguments.output.join("man1"))?;
    man::write_formats(&arguments.manual, &arguments.output.join("man5"))?;
    Ok(ExitCode::SUCCESS)
}
