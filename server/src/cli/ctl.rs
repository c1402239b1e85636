use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::error::ErrorKind as UsageError;
use clap::{ArgMatches, Args, Command, FromArgMatches};
use serde_json::Value;

use super::Directory;
use crate::tools::ctl::{
    Connection, GROUPS, OPERATIONS, Operation, SIGN_IN, TokenFile, Trust, listener_in, print,
};
use crate::tools::output;

const TOKEN_VARIABLE: &str = "RADGATE_TOKEN";

#[derive(Args)]
#[command(subcommand_required = true, arg_required_else_help = true)]
pub(super) struct Arguments {
    /// Call the admin listener of this configuration [default: ./raddb, then /etc/radgate]
    #[arg(short, long, global = true, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// Call this admin listener, such as https://radius.example.com:9812
    #[arg(long, global = true, conflicts_with = "dir")]
    url: Option<String>,
    #[command(flatten)]
    trust: Trust,
    /// Print the API's JSON in place of a table
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    chosen: Chosen,
}

/// One of [`OPERATIONS`], with its arguments.
struct Chosen {
    operation: &'static Operation,
    given: ArgMatches,
}

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode> {
    let Chosen { operation, given } = &arguments.chosen;
    let directory = Directory {
        given: arguments.dir.clone(),
    };
    let url = match &arguments.url {
        Some(url) => url.clone(),
        None => listener_in(directory.path())?,
    };
    let connection = Connection::new(&url, &arguments.trust)?;
    let url = connection.url.as_str();
    let is_sign_in = operation.words == SIGN_IN;
    let from_variable = std::env::var(TOKEN_VARIABLE).ok();
    let (token, file) = match from_variable.filter(|token| !token.is_empty()) {
        _ if is_sign_in => (None, Some(TokenFile::open()?)),
        Some(token) => (Some(token.trim().to_owned()), None),
        None => {
            let file = TokenFile::open()?;
            let token = file.get(url).with_context(|| {
                format!(
                    "not signed in to {url}; run `radgate ctl login NAME`, or set {TOKEN_VARIABLE}"
                )
            })?;
            (Some(token), Some(file))
        }
    };
    let call = connection.send(operation.call(given)?, token.as_deref());
    let mut reply = crate::engine::dry_run::runtime()?.block_on(call)?;
    if let Some(file) = file {
        keep_token(file, url, operation, &mut reply)?;
    }
    show(&reply, operation.columns, arguments.json)?;
    let was_refused = reply["applied"] == false || reply["acknowledged"] == false;
    Ok(ExitCode::from(u8::from(was_refused)))
}

/// A token that goes into the file is not printed.
fn keep_token(file: TokenFile, url: &str, operation: &Operation, reply: &mut Value) -> Result<()> {
    match operation.words {
        SIGN_IN | "renew" => {
            let token = reply
                .as_object_mut()
                .and_then(|reply| reply.remove("token"));
            file.set(url, token.as_ref().and_then(Value::as_str))
        }
        "logout" | "password" => file.set(url, None),
        _ => Ok(()),
    }
}

pub(super) fn show(reply: &Value, columns: &str, as_json: bool) -> Result<()> {
    let text = if as_json {
        print::json(reply)
    } else {
        print::readable(reply, columns)
    };
    output::print(&text).context("cannot print the reply")?;
    if let Some(cursor) = reply["next"].as_str().filter(|_| !as_json) {
        eprintln!("For more, add --cursor {}", print::escaped(cursor));
    }
    Ok(())
}

impl Args for Chosen {
    fn augment_args(command: Command) -> Command {
        let members = |group| {
            let is_member = move |operation: &&Operation| operation.names().0 == group;
            OPERATIONS.iter().filter(is_member).map(Operation::command)
        };
        let groups = GROUPS.iter().map(|&(name, about)| {
            Command::new(name)
                .about(about)
                .subcommand_required(true)
                .arg_required_else_help(true)
                .subcommands(members(name))
        });
        command.subcommands(members("")).subcommands(groups)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Chosen {
    fn from_arg_matches(mut given: &ArgMatches) -> Result<Self, clap::Error> {
        let mut words = Vec::new();
        while let Some((word, inner)) = given.subcommand() {
            words.push(word);
            given = inner;
        }
        let words = words.join(" ");
        let operation = OPERATIONS.iter().find(|known| known.words == words);
        Ok(Self {
            operation: operation.ok_or_else(|| clap::Error::new(UsageError::MissingSubcommand))?,
            given: given.clone(),
        })
    }

    fn update_from_arg_matches(&mut self, given: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(given)?;
        Ok(())
    }
}
