use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Result, anyhow, bail};
use clap::Args;
use jiff::Timestamp;

use super::options::{Directory, HomeOptions, load_for_dry_run};
use crate::engine::dry_run::{self, RenderedTrace, Scenario, dry_run, parse_time, to_json};
use crate::tools::input;
use crate::tools::output::{print_diagnostics, wants_colour};

#[derive(Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    directory: Directory,
    /// The request, such as 'User-Name = bob, User-Password = secret' [default: standard input]
    request: Vec<String>,
    /// When the request arrives, such as "2030-01-07 09:00", "Sat 09:00" or "09:00" [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    at: Option<Timestamp>,
    /// The client that sends the request [default: the one for its Packet-Src-IP-Address, else the one for 127.0.0.1]
    #[arg(long, value_name = "NAME")]
    client: Option<String>,
    /// The site whose sections run [default: that of the first listener for its type]
    #[arg(long, value_name = "NAME")]
    site: Option<String>,
    #[command(flatten)]
    home: HomeOptions,
    /// Assume that the password is right, so that you need not know it
    #[arg(long)]
    trust_password: bool,
    /// Run Perl and Python scripts, which may change things outside radgate
    #[arg(long)]
    run_scripts: bool,
    /// Print one line of JSON for each request
    #[arg(long)]
    json: bool,
}

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode> {
    let Some((config, warnings)) = load_for_dry_run(arguments.directory.path()) else {
        return Ok(ExitCode::FAILURE);
    };
    print_diagnostics(&warnings);
    let pipeline = &config.pipeline;
    let home = arguments.home.answer(&pipeline.dictionary)?;
    let source = match &arguments.request[..] {
        [] => input::from_stdin()?,
        given => input::from_arguments("request", given),
    };
    let requests = input::packets(&source, &pipeline.dictionary)?;
    if requests.is_empty() {
        bail!("there is no request; give one such as 'User-Name = bob, User-Password = secret'");
    }

    let (runtime, mut out) = (dry_run::runtime()?, io::stdout().lock());
    for (index, (_, attributes)) in requests.into_iter().enumerate() {
        let mut scenario =
            Scenario::written(attributes, arguments.at.unwrap_or_else(Timestamp::now));
        scenario.client = arguments.client.clone().or(scenario.client);
        scenario.site.clone_from(&arguments.site);
        scenario.home = home.clone();
        scenario.password_is_right = arguments.trust_password;
        scenario.runs_scripts = arguments.run_scripts;
        let result = &runtime
            .block_on(dry_run(&config, &scenario, true))
            .map_err(|cause| anyhow!(cause))?;
        if arguments.json {
            writeln!(out, "{}", to_json(result, pipeline))?;
        } else {
            let gap = if index > 0 { "\n\n" } else { "" };
            let trace = RenderedTrace {
                result,
                pipeline,
                colour: wants_colour(&out),
            };
            write!(out, "{gap}{trace}")?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
