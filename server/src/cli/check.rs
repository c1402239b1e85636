use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use radgate_source::{Diagnostic, Severity};
use serde_json::{Value, json};

use super::options::Directory;
use crate::config::Config;
use crate::tools::output::{counted, print_diagnostics};

/// Goes up when a field of the JSON report is removed or changes its meaning.
const JSON_VERSION: u32 = 1;

#[derive(Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    directory: Directory,
    /// Exit with 1 if there is a warning, and not only for an error
    #[arg(long)]
    deny_warnings: bool,
    /// Print one JSON object on standard output, and nothing else
    #[arg(long)]
    json: bool,
}

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode> {
    let directory = arguments.directory.path();
    let diagnostics = Config::lint(directory);
    let is_error = |found: &&Diagnostic| found.severity == Severity::Error;
    let errors = diagnostics.iter().filter(is_error).count();
    let warnings = diagnostics.len() - errors;
    let passes = errors == 0 && (warnings == 0 || !arguments.deny_warnings);
    if arguments.json {
        let report = json!({
            "version": JSON_VERSION,
            "ok": passes,
            "errors": errors,
            "warnings": warnings,
            "diagnostics": diagnostics.iter().map(to_json).collect::<Value>(),
        });
        writeln!(std::io::stdout(), "{report:#}")?;
    } else {
        print_diagnostics(&diagnostics);
        print_summary(directory, errors, warnings, passes);
    }
    Ok(if passes {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

fn print_summary(directory: &Path, errors: usize, warnings: usize, passes: bool) {
    let (directory, warned) = (directory.display(), counted(warnings as u64, "warning"));
    if errors > 0 {
        eprintln!("{directory} has {}", counted(errors as u64, "error"));
    } else if warnings == 0 {
        println!("{directory} is fine");
    } else {
        eprintln!("To silence a harmless warning, put `# radgate: allow(NAME)` above its line.");
        if passes {
            println!("{directory} loads, with {warned}");
        } else {
            eprintln!("{directory} has {warned}, which --deny-warnings refuses");
        }
    }
}

fn to_json(diagnostic: &Diagnostic) -> Value {
    let place = diagnostic.place.as_ref();
    json!({
        "severity": match diagnostic.severity {
            Severity::Error => "error",
            Severity::Warning => "warning",
        },
        "lint": diagnostic.lint,
        "message": diagnostic.message,
        "file": place.map(|place| &*place.file),
        "line": place.map(|place| place.line),
        "column": place.map(|place| place.column),
        "help": diagnostic.help,
    })
}
