use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use jiff::Timestamp;
use radgate_source::Severity;

use super::options::HomeOptions;
use crate::config::MAIN_FILE;
use crate::engine::dry_run::parse_time;
use crate::tools::input::InputError;
use crate::tools::output::{self, print_diagnostics};
use crate::tools::replay::{Comparison, Options};

/// As for diff, 1 says that something differs.
const ERROR_EXIT_CODE: u8 = 2;

#[derive(Args)]
pub(super) struct Arguments {
    /// The configuration that the traffic was recorded under [default: compare with the replies in the capture, whatever server gave them]
    #[arg(long, value_name = "DIR")]
    old: Option<PathBuf>,
    /// The configuration that is to replace it
    #[arg(long, value_name = "DIR")]
    new: PathBuf,
    /// A pcap or pcapng capture, a detail file, or requests as `radgate client` reads them [default: standard input]
    traffic: Option<PathBuf>,
    /// When the requests arrive that have no recorded time, such as "2030-01-07 09:00" or "Sat 09:00" [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    at: Option<Timestamp>,
    /// The client of the requests that do not name their source [default: the one for 127.0.0.1]
    #[arg(long, value_name = "NAME")]
    client: Option<String>,
    #[command(flatten)]
    home: HomeOptions,
    /// Assume that every password is right, which also saves the time of slow hashes
    #[arg(long)]
    trust_password: bool,
    /// Find the cause of each difference, and do not infer it after a thousand like it. This is slower
    #[arg(long)]
    trace_all: bool,
    /// Leave an attribute out of the comparison, such as an address from a pool. It may be repeated
    #[arg(long, value_name = "ATTRIBUTE")]
    ignore: Vec<String>,
    /// List each request that differs, under its cause
    #[arg(long)]
    list: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(arguments: &Arguments) -> ExitCode {
    replay(arguments).unwrap_or_else(|error| {
        if error.is::<InputError>() {
            eprintln!("{error}");
        } else {
            eprintln!("error: {error:#}");
        }
        ERROR_EXIT_CODE.into()
    })
}

fn replay(arguments: &Arguments) -> Result<ExitCode> {
    let loaded = match &arguments.old {
        Some(old) if old.join("radiusd.conf").exists() && !old.join(MAIN_FILE).exists() => bail!(
            "{} is FreeRADIUS's; leave out --old to compare with the replies in a capture",
            old.display()
        ),
        Some(old) => Comparison::load(old, &arguments.new),
        None => Comparison::with_replies(&arguments.new),
    };
    let comparison = loaded.map_err(|(directory, mut diagnostics)| {
        diagnostics.retain(|found| found.severity == Severity::Error);
        print_diagnostics(&diagnostics);
        anyhow!("cannot load {}", directory.display())
    })?;
    let options = options(arguments, &comparison)?;
    let path = arguments.traffic.as_deref().filter(|path| *path != "-");
    let name = path.map_or("standard input".into(), Path::to_string_lossy);
    let report = open(path)
        .and_then(|(traffic, length)| {
            comparison.replay(progress_bar(length)?.wrap_read(traffic), &options)
        })
        .with_context(|| format!("cannot read {name}"))?;

    let text = if arguments.json {
        format!("{}\n", report.to_json())
    } else {
        report.to_string()
    };
    output::print(&text)?;
    if report.not_compared() > 0 && !report.has_differences() {
        let requests = output::counted(report.not_compared(), "request");
        bail!("{requests} could not be compared, because a backend was down");
    }
    if report.replayed() == 0 {
        bail!("{name} holds no request that could be replayed");
    }
    Ok(u8::from(report.has_differences()).into())
}

fn options(arguments: &Arguments, comparison: &Comparison) -> Result<Options> {
    let old = comparison.old();
    if let Some(name) = &arguments.client
        && old.clients.named(name.as_bytes()).is_none()
    {
        bail!(
            "--client: {} has no client `{name}`",
            arguments.old.as_ref().unwrap_or(&arguments.new).display()
        );
    }
    let home = arguments.home.answer(&old.pipeline.dictionary)?;
    let is_home_given = home.code.is_some() || home.is_silent || !home.attributes.is_empty();
    if is_home_given && arguments.old.is_none() {
        bail!(
            "--home and --home-reply need --old; without it, the recorded replies say what was answered"
        );
    }
    let attribute = |name: &String| {
        let mut configs = [comparison.new_config(), old].into_iter();
        let found = configs.find_map(|config| config.pipeline.dictionary.by_name(name));
        let found = found.with_context(|| format!("--ignore: unknown attribute `{name}`"))?;
        Ok(found.id)
    };
    Ok(Options {
        ignored: arguments
            .ignore
            .iter()
            .map(attribute)
            .collect::<Result<_>>()?,
        lists_requests: arguments.list,
        time: arguments.at,
        client: arguments.client.clone(),
        home,
        trust_password: arguments.trust_password,
        trace_all: arguments.trace_all,
    })
}

/// Gives the length too, where it is known.
fn open(path: Option<&Path>) -> Result<(Box<dyn Read + Send>, Option<u64>)> {
    let Some(path) = path else {
        if io::stdin().is_terminal() {
            bail!("it is a terminal; name a capture, a detail file or a file of requests");
        }
        return Ok((Box::new(io::stdin()), None));
    };
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    Ok((Box::new(file), metadata.is_file().then_some(metadata.len())))
}

/// It draws only on a terminal, and clears itself when dropped.
fn progress_bar(length: Option<u64>) -> Result<ProgressBar> {
    let (bar, template) = match length {
        Some(length) => (
            ProgressBar::new(length),
            "{wide_bar} {bytes} of {total_bytes}, {eta} left",
        ),
        None => (ProgressBar::no_length(), "{spinner} {bytes} in {elapsed}"),
    };
    Ok(bar
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear))
}
