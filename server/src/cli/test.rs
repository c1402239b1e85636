use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anstyle::{AnsiColor, Style};
use anyhow::{Context, Result, bail};
use clap::Args;
use radgate_source::Loader;

use super::options::{Directory, load_for_dry_run};
use crate::engine::dry_run;
use crate::tools::output::{print_diagnostics, wants_colour};
use crate::tools::testing::{Coverage, Report, load_cases, to_junit};

#[derive(Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    directory: Directory,
    /// Run only the tests whose name or file holds this text
    filter: Option<String>,
    /// List the policy branches that no test took
    #[arg(long)]
    coverage: bool,
    /// Also write the results to this file, as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
}

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode> {
    let directory = arguments.directory.path();
    let Some((config, warnings)) = load_for_dry_run(directory) else {
        return Ok(ExitCode::FAILURE);
    };
    print_diagnostics(&warnings);
    let (pipeline, loader) = (&config.pipeline, Loader::new(directory));
    let mut cases = load_cases(&loader, &pipeline.dictionary);
    print_diagnostics(&loader.take_diagnostics());
    if loader.error_count() > 0 {
        return Ok(ExitCode::FAILURE);
    }
    if let Some(filter) = &arguments.filter {
        cases.retain(|case| case.name.contains(filter) || case.place.file.contains(filter));
    }
    if cases.is_empty() {
        bail!(
            "there is no test to run in {}",
            directory.join("tests").display()
        );
    }

    let (runtime, mut out) = (dry_run::runtime()?, io::stdout().lock());
    let colour = wants_colour(&out);
    let (mut coverage, mut reports) = (Coverage::new(pipeline), Vec::new());
    for case in &cases {
        let report = runtime.block_on(Report::of(case, &config, &mut coverage));
        print_report(&report, colour, &mut out)?;
        reports.push(report);
    }
    if arguments.coverage {
        print_coverage(&coverage, &mut out)?;
    }
    if let Some(path) = &arguments.junit {
        std::fs::write(path, to_junit(&reports)?)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let failed = reports.iter().filter(|report| report.has_failed()).count();
    writeln!(out, "\n{} passed, {failed} failed", reports.len() - failed)?;
    Ok(if failed == 0 {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

fn print_report(report: &Report, colour: bool, out: &mut impl Write) -> io::Result<()> {
    let style = |hue: AnsiColor| {
        if colour {
            hue.on_default()
        } else {
            Style::new()
        }
    };
    let (green, red) = (style(AnsiColor::Green), style(AnsiColor::Red));
    let (name, place) = (&report.case.name, &report.case.place);
    if !report.has_failed() {
        return writeln!(out, "{green}ok{green:#}      {name}");
    }
    writeln!(
        out,
        "{red}FAILED{red:#}  {name} ({place})\n\n    (- expected, + got)"
    )?;
    for line in &report.differences {
        let style = match line.as_bytes().first() {
            Some(b'-') => red,
            Some(b'+') => green,
            _ => Style::new(),
        };
        writeln!(out, "    {style}{line}{style:#}")?;
    }
    writeln!(out)?;
    for line in report.trace(colour).lines() {
        writeln!(out, "{}", format!("    {line}").trim_end())?;
    }
    writeln!(out)
}

fn print_coverage(coverage: &Coverage, out: &mut impl Write) -> io::Result<()> {
    let (total, missed) = (coverage.total(), coverage.missed().count());
    writeln!(
        out,
        "\nThe tests take {} of {total} policy branches.",
        total - missed
    )?;
    coverage
        .missed()
        .try_for_each(|(place, meaning)| writeln!(out, "    {place}: {meaning}"))
}
