use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use jiff::Timestamp;
use radgate_rules::{Answer, Dialect, Moment, Query, Reason, Rules};
use radgate_source::{Loader, Source};

use super::print_diagnostics;

const MAX_LINE_LENGTH: u64 = 16 << 20;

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
        found.map(|(_, dialect)| *dialect).ok_or("unknown dialect")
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

fn answer_all(rules: &Rules, mut input: impl BufRead, mut output: impl Write) -> io::Result<()> {
    if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] = input.fill_buf()? {
        return Err(io::Error::other(
            "the queries are UTF-16; send them as UTF-8",
        ));
    }
    let mut line = Vec::new();
    while input
        .by_ref()
        .take(MAX_LINE_LENGTH)
        .read_until(b'\n', &mut line)?
        > 0
    {
        let is_too_long = line.len() as u64 == MAX_LINE_LENGTH && !line.ends_with(b"\n");
        if is_too_long {
            input.skip_until(b'\n')?;
        }
        let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
        if !text.trim_ascii().is_empty() {
            let answer = match Query::from_json(text, Moment::local(Timestamp::now()))
                .filter(|_| !is_too_long)
            {
                Some(query) => rules.decide(&query),
                None => Answer::because(Reason::BadQuery),
            };
            writeln!(output, "{}", answer.to_json())?;
            output.flush()?;
        }
        line.clear();
    }
    Ok(())
}
