use std::io::{self, IsTerminal, Read, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;
use jiff::Timestamp;
use radgate_pipeline::Services;
use radgate_pipeline::text::{Diagnostic, Source, decode};
use radgate_radius::text_form::paragraphs;
use radgate_radius::{Dictionary, PairList};

use super::{Directory, load_or_explain, print_diagnostics, wants_colour};
use crate::rehearsal::{self, HomeAnswer, Scenario, Story, parse_time, rehearse, to_json};

/// Thousands of requests, which is more than anyone reads the stories of.
const MAX_INPUT_BYTES: u64 = 16 << 20;

#[derive(Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    directory: Directory,
    /// The request, such as 'User-Name = bob, User-Password = secret' [default: standard input]
    request: Vec<String>,
    /// When it arrives: "2030-01-07 09:00", "Sat 09:00" or "09:00" [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    at: Option<Timestamp>,
    /// The client that sends it [default: by Packet-Src-IP-Address, else the one for 127.0.0.1]
    #[arg(long, value_name = "NAME")]
    client: Option<String>,
    /// The site that runs it [default: that of the first listener for its type]
    #[arg(long, value_name = "NAME")]
    site: Option<String>,
    /// If it is proxied, the home server's answer: a packet type, or `none` [default: it agrees]
    #[arg(long, value_name = "CODE")]
    home: Option<String>,
    /// The attributes of that answer, such as 'Session-Timeout = 600'
    #[arg(long, value_name = "ATTRIBUTES")]
    home_reply: Vec<String>,
    /// Take the password to be right, so that you need not know it
    #[arg(long)]
    trust_password: bool,
    /// Print one line of JSON for each request
    #[arg(long)]
    json: bool,
}

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode> {
    let Some((config, warnings)) =
        load_or_explain(arguments.directory.path(), &Services::default())
    else {
        return Ok(ExitCode::FAILURE);
    };
    print_diagnostics(&warnings);
    let pipeline = &config.pipeline;
    let mut home = HomeAnswer::default();
    if let Some(code) = &arguments.home {
        home.set_code(code)
            .map_err(|cause| anyhow!("--home: {cause}"))?;
    }
    let home_reply = from_arguments("--home-reply", &arguments.home_reply);
    let parsed = (
        parse(&read_requests(arguments)?, &pipeline.dictionary),
        parse(&home_reply, &pipeline.dictionary),
    );
    let (Some(requests), Some(mut home_reply)) = parsed else {
        return Ok(ExitCode::FAILURE);
    };
    if requests.is_empty() {
        bail!("there is no request; give one such as 'User-Name = bob, User-Password = secret'");
    }
    home.attributes = home_reply.pop().unwrap_or_default();

    let (runtime, mut out) = (rehearsal::runtime()?, io::stdout().lock());
    for (index, attributes) in requests.into_iter().enumerate() {
        let mut scenario =
            Scenario::written(attributes, arguments.at.unwrap_or_else(Timestamp::now));
        scenario.client = arguments.client.clone().or(scenario.client);
        scenario.site.clone_from(&arguments.site);
        scenario.home = home.clone();
        scenario.password_is_right = arguments.trust_password;
        let rehearsed = &runtime
            .block_on(rehearse(&config, &scenario, true))
            .map_err(|cause| anyhow!(cause))?;
        if arguments.json {
            writeln!(out, "{}", to_json(rehearsed, pipeline))?;
        } else {
            let (gap, colour) = (if index > 0 { "\n\n" } else { "" }, wants_colour(&out));
            write!(
                out,
                "{gap}{}",
                Story {
                    rehearsed,
                    pipeline,
                    colour
                }
            )?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn read_requests(arguments: &Arguments) -> Result<Arc<Source>> {
    if !arguments.request.is_empty() {
        return Ok(from_arguments("request", &arguments.request));
    }
    if io::stdin().is_terminal() {
        eprintln!(
            "Type a request, such as `User-Name = bob, User-Password = secret`, then press Ctrl-D."
        );
    }
    let mut bytes = Vec::new();
    io::stdin()
        .take(MAX_INPUT_BYTES + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_INPUT_BYTES {
        bail!(
            "standard input is longer than the limit of 16 MiB; `radgate replay` takes any amount"
        );
    }
    let text = decode(bytes).context("cannot read standard input")?;
    Ok(Source::new("stdin", PathBuf::new(), text))
}

fn from_arguments(name: &str, arguments: &[String]) -> Arc<Source> {
    Source::new(name, PathBuf::new(), arguments.join("\n").into_bytes())
}

/// Prints the first mistake, if there is one.
fn parse(source: &Arc<Source>, dictionary: &Dictionary) -> Option<Vec<PairList>> {
    let mut packets = Vec::new();
    for span in paragraphs(&source.bytes) {
        let mut attributes = PairList::new();
        if let Err(error) = dictionary.parse_pairs(&source.bytes[span.clone()], &mut attributes) {
            let location = source.at(span.start + error.span.start..span.start + error.span.end);
            print_diagnostics(&[Diagnostic::error(&location, error.message)]);
            return None;
        }
        packets.push(attributes);
    }
    Some(packets)
}
