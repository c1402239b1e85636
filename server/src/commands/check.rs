use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use radgate_pipeline::Services;

use super::{Directory, counted, load_or_explain, print_diagnostics};

#[derive(Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    directory: Directory,
}

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode> {
    let directory = arguments.directory.path();
    let Some((_, warnings)) = load_or_explain(directory, &Services::default()) else {
        return Ok(ExitCode::FAILURE);
    };
    print_diagnostics(&warnings);
    match warnings.len() {
        0 => println!("{} is fine", directory.display()),
        count => println!(
            "{} loads, with {}",
            directory.display(),
            counted(count, "warning")
        ),
    }
    Ok(ExitCode::SUCCESS)
}
