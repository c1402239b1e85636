use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Args;
use parking_lot::Mutex;
use radgate_pipeline::{BackendFinding, Services};
use radgate_source::{Diagnostic, Severity};
use serde_json::{Value, json};

use super::options::Directory;
use crate::config::Config;
use crate::tools::backends;
use crate::tools::output::{self, counted, print_diagnostics};

/// Goes up when a field of the JSON report is removed or changes its meaning.
const JSON_VERSION: u32 = 1;
/// The JSON report is built in memory. The text has every finding.
const MAX_JSON_FINDINGS: usize = 10_000;

#[derive(Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    directory: Directory,
    /// Also read from the databases and directories, and name each SQL row that is wrong. Nothing is written
    #[arg(long)]
    backends: bool,
    /// Exit with 1 if there is a warning, and not only for an error
    #[arg(long)]
    deny_warnings: bool,
    /// Print one JSON object on standard output, and nothing else
    #[arg(long)]
    json: bool,
}

/// What was found in the backends.
#[derive(Default)]
struct Backends {
    rows: u64,
    errors: usize,
    warnings: usize,
    json: Vec<Value>,
}

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode> {
    let directory = arguments.directory.path();
    let diagnostics = Config::lint(directory);
    let is_error = |found: &&Diagnostic| found.severity == Severity::Error;
    let mut errors = diagnostics.iter().filter(is_error).count();
    let mut warnings = diagnostics.len() - errors;
    let has_lints = warnings > 0;
    if !arguments.json {
        print_diagnostics(&diagnostics);
    }
    let mut backends = None;
    if arguments.backends && errors == 0 {
        let found = backends.insert(check_backends(directory, arguments.json)?);
        errors += found.errors;
        warnings += found.warnings;
    }
    let passes = errors == 0 && (warnings == 0 || !arguments.deny_warnings);
    if arguments.json {
        let mut report = json!({
            "version": JSON_VERSION,
            "ok": passes,
            "errors": errors,
            "warnings": warnings,
            "diagnostics": diagnostics.iter().map(to_json).collect::<Value>(),
        });
        if let Some(found) = backends {
            let omitted = found.errors + found.warnings - found.json.len();
            report["backends"] =
                json!({ "rows": found.rows, "findings": found.json, "omitted": omitted });
        }
        writeln!(std::io::stdout(), "{report:#}")?;
    } else {
        if let Some(found) = backends {
            let rows = counted(found.rows, "row");
            output::print(&format!("Checked the backends, and {rows} in them.\n"))?;
        }
        if errors == 0 && has_lints {
            eprintln!(
                "To silence a harmless warning, put `# radgate: allow(NAME)` above its line."
            );
        }
        print_summary(directory, errors, warnings, passes)?;
    }
    Ok(if passes {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

/// Without `as_json`, it prints each finding at once.
fn check_backends(directory: &Path, as_json: bool) -> Result<Backends> {
    let services = Services::default();
    let config = Config::load(directory, &services).config;
    let config = config.context("the configuration has just changed, and no longer loads")?;
    let found = Mutex::new(Backends::default());
    let report = |module: &str, finding: BackendFinding| {
        let mut found = found.lock();
        match finding.severity {
            Severity::Error => found.errors += 1,
            Severity::Warning => found.warnings += 1,
        }
        let (severity, message) = (name_of(finding.severity), finding.message);
        if !as_json {
            let table = finding.row.map(|row| format!("{}: ", row.table));
            let table = table.unwrap_or_default();
            // If the output is gone, the exit code still tells.
            let _ = output::print(&format!("{severity}: {module}: {table}{message}\n"));
        } else if found.json.len() < MAX_JSON_FINDINGS {
            let row = finding.row.as_ref();
            found.json.push(json!({
                "severity": severity,
                "module": module,
                "table": row.map(|row| &row.table),
                "id": row.map(|row| &row.id),
                "message": message,
            }));
        }
    };
    let rows = backends::check(config, &services, &report)?;
    Ok(Backends {
        rows,
        ..found.into_inner()
    })
}

fn print_summary(directory: &Path, errors: usize, warnings: usize, passes: bool) -> Result<()> {
    let (directory, warned) = (directory.display(), counted(warnings as u64, "warning"));
    if errors > 0 {
        eprintln!("{directory} has {}", counted(errors as u64, "error"));
    } else if warnings == 0 {
        output::print(&format!("{directory} is fine\n"))?;
    } else if passes {
        output::print(&format!("{directory} loads, with {warned}\n"))?;
    } else {
        eprintln!("{directory} has {warned}, which --deny-warnings refuses");
    }
    Ok(())
}

fn name_of(severity: Severity) -> &'static str {
    match severity {
        Severity::Error => "error",
        Severity::Warning => "warning",
    }
}

fn to_json(diagnostic: &Diagnostic) -> Value {
    let place = diagnostic.place.as_ref();
    json!({
        "severity": name_of(diagnostic.severity),
        "lint": diagnostic.lint,
        "message": diagnostic.message,
        "file": place.map(|place| &*place.file),
        "line": place.map(|place| place.line),
        "column": place.map(|place| place.column),
        "help": diagnostic.help,
    })
}
