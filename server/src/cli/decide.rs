use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use radgate_rules::{Dialect, Rules};
use radgate_source::{Loader, Source};

use crate::tools::decide::answer_all;
use crate::tools::output::print_diagnostics;

#[derive(Args)]
pub(super) struct Arguments {
    /// The format of the rules
    #[arg(long, value_name = "NAME", value_parser = dialect_parser())]
    dialect: Dialect,
    /// The file of rules. For aclpolicy it may be a directory
    #[arg(long, value_name = "PATH")]
    rules: PathBuf,
}

fn dialect_parser() -> impl TypedValueParser<Value = Dialect> {
    PossibleValuesParser::new(Dialect::NAMES.map(|(name, _)| name)).try_map(|given| {
        let found = Dialect::NAMES.iter().find(|(name, _)| *name == given);
        found
            .map(|(_, dialect)| *dialect)
            .context("unknown dialect")
    })
}

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode> {
    let loader = Loader::new(Path::new("."));
    let written = arguments.rules.as_os_str().as_encoded_bytes();
    let named_at = Source::new("--rules", PathBuf::new(), written.into()).at(0..written.len());
    let rules = Rules::load(arguments.dialect, &arguments.rules, &named_at, &loader);
    print_diagnostics(&loader.take_diagnostics());
    let Some(rules) = rules else {
        return Ok(ExitCode::FAILURE);
    };
    match answer_all(&rules, io::stdin().lock(), io::stdout().lock()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}
