//! The command line, one file for each subcommand.

mod admin;
mod bench;
mod cert;
mod check;
mod client;
mod client_tls;
mod completions;
mod ctl;
mod decide;
mod explain;
mod fmt;
mod home;
mod import;
mod init;
mod input;
mod man_pages;
mod passwd;
mod replay;
mod secret;
mod serve;
mod test;

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};
use radgate_pipeline::Services;
use radgate_source::{Diagnostic, Severity};

use crate::config::{Config, Loaded};
use crate::tools::output::counted;

/// A RADIUS server that runs named policies. With no subcommand, it serves.
#[derive(Parser)]
#[command(name = "radgate", version, args_conflicts_with_subcommands = true)]
struct CommandLine {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serve: serve::Arguments,
}

#[derive(Subcommand)]
enum Command {
    /// Answer requests, in the foreground. SIGHUP reloads, and SIGTERM stops
    Serve(serve::Arguments),
    /// Load the configuration and report every mistake, without binding or contacting anything
    Check(check::Arguments),
    /// Lay policy files out in the standard way, keeping their comments
    Fmt(fmt::Arguments),
    /// Write a working configuration with fresh secrets and certificates
    Init(init::Arguments),
    /// Turn a FreeRADIUS 2.x or 3.x directory into one for radgate, and list what is different
    Import(import::Arguments),
    /// Issue, list and revoke certificates with the CA in DIR/certs
    Cert(cert::Arguments),
    /// Show step by step how a request would be decided, without sending or writing anything
    Explain(explain::Arguments),
    /// Answer JSON queries from standard input by a file of access rules
    Decide(decide::Arguments),
    /// Run the tests in DIR/tests against the configuration
    Test(test::Arguments),
    /// Send requests to a RADIUS server and show the replies, as radclient does
    Client(client::Arguments),
    /// Run recorded requests through two configurations, and report who would be treated differently
    Replay(replay::Arguments),
    /// Hash a password from the terminal or standard input, and print a line for the users file
    Passwd(passwd::Arguments),
    /// See and steer a running server through its admin API
    Ctl(Box<ctl::Arguments>),
    /// Make the first admin account, or regain access, straight in the admin database
    Admin(admin::Arguments),
    /// Put a RADIUS server of your own under load, verify every reply and report the latency
    Bench(Box<bench::Arguments>),
    /// Print the script that completes radgate's arguments in a shell
    Completions(completions::Arguments),
    /// Write the man pages, for a package
    #[command(hide = true)]
    ManPages(man_pages::Arguments),
}

#[derive(Args)]
struct Directory {
    /// The configuration directory [default: ./raddb, then /etc/radgate]
    #[arg(short = 'd', long = "dir", value_name = "DIR")]
    given: Option<PathBuf>,
}

/// Does what the process's arguments ask for.
pub fn run() -> Result<ExitCode> {
    let line = match CommandLine::try_parse() {
        Ok(line) => line,
        // Scripts that were written for radclient know only its exit codes, 0 and 1.
        Err(error) if error.use_stderr() && std::env::args_os().nth(1) == Some("client".into()) => {
            error.print()?;
            return Ok(ExitCode::FAILURE);
        }
        Err(error) => error.exit(),
    };
    match dispatch(line.command.unwrap_or(Command::Serve(line.serve))) {
        Err(error) if error.is::<input::Mistake>() => {
            eprintln!("{error}");
            Ok(ExitCode::FAILURE)
        }
        result => result,
    }
}

fn dispatch(command: Command) -> Result<ExitCode> {
    match command {
        Command::Serve(arguments) => serve::run(&arguments),
        Command::Check(arguments) => check::run(&arguments),
        Command::Explain(arguments) => explain::run(&arguments),
        Command::Decide(arguments) => decide::run(&arguments),
        Command::Test(arguments) => test::run(&arguments),
        Command::Fmt(arguments) => fmt::run(&arguments),
        Command::Client(arguments) => client::run(&arguments),
        Command::Replay(arguments) => Ok(replay::run(&arguments)),
        Command::Init(arguments) => init::run(&arguments),
        Command::Import(arguments) => import::run(&arguments),
        Command::Cert(arguments) => cert::run(&arguments),
        Command::Passwd(arguments) => passwd::run(&arguments),
        Command::Ctl(arguments) => ctl::run(&arguments),
        Command::Admin(arguments) => admin::run(&arguments),
        Command::Bench(arguments) => bench::run(&arguments),
        Command::Completions(arguments) => completions::run(&arguments),
        Command::ManPages(arguments) => man_pages::run(&arguments),
    }
}

impl Directory {
    fn path(&self) -> &Path {
        let (local, system) = (Path::new("raddb"), Path::new("/etc/radgate"));
        match &self.given {
            Some(given) => given,
            None if !local.exists() && system.exists() => system,
            None => local,
        }
    }
}

/// Loads a directory. If that fails, it prints why.
fn load_or_explain(directory: &Path, services: &Services) -> Option<(Config, Vec<Diagnostic>)> {
    or_explain(directory, Config::load(directory, services))
}

/// The same for a command that runs requests without a server.
fn load_for_dry_run(directory: &Path) -> Option<(Config, Vec<Diagnostic>)> {
    or_explain(directory, Config::load_for_dry_run(directory))
}

fn or_explain(directory: &Path, loaded: Loaded) -> Option<(Config, Vec<Diagnostic>)> {
    let Loaded {
        config,
        diagnostics,
    } = loaded;
    if config.is_none() {
        print_diagnostics(&diagnostics);
        let errors = diagnostics
            .iter()
            .filter(|found| found.severity == Severity::Error);
        eprintln!(
            "{} has {}",
            directory.display(),
            counted(errors.count() as u64, "error")
        );
    }
    Some((config?, diagnostics))
}

fn print_diagnostics(diagnostics: &[Diagnostic]) {
    let colour = wants_colour(&std::io::stderr());
    for diagnostic in diagnostics {
        eprintln!("{}\n", diagnostic.render(colour));
    }
}

fn wants_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}
