use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Args;

use super::options::Directory;
use crate::tools::fmt::{format_file, policy_files};
use crate::tools::output::print_diagnostics;

#[derive(Args)]
pub(super) struct Arguments {
    /// Policy files. `-` reads standard input and writes standard output [default: the policy files of DIR]
    #[arg(value_name = "FILE", conflicts_with = "given")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    directory: Directory,
    /// Change nothing. Name each file that is not formatted, and exit with 1 if there is one
    #[arg(long)]
    check: bool,
}

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode> {
    let (files, mut errors) = match &arguments.files[..] {
        [] => policy_files(arguments.directory.path())?,
        files => (files.to_vec(), Vec::new()),
    };
    let mut passes = true;
    for path in &files {
        match format_file(path, arguments.check) {
            Ok(fine) => passes &= fine,
            Err(diagnostics) => errors.extend(diagnostics),
        }
    }
    print_diagnostics(&errors);
    Ok(if passes && errors.is_empty() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
