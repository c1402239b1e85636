//! How one argument of a command becomes one value of a call.

use std::io::{self, BufRead, IsTerminal, Read};

use anyhow::{Context, Result, ensure};
use clap::{Arg, ArgMatches, value_parser};
use serde_json::{Value, json};

/// The API's limit on a body.
const MAX_INPUT_LENGTH: u64 = 64 * 1024;

#[derive(Clone, Copy)]
pub(super) struct Field {
    /// Its name in the query or the body. Empty if it is the whole body.
    pub(super) key: &'static str,
    /// `--option`, or `NAME` for an argument that goes by its position.
    pub(super) spelling: &'static str,
    pub(super) kind: Kind,
    pub(super) help: &'static str,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Text,
    Number,
    Boolean,
    List,
    Json,
    /// Attributes in radclient's text form: an argument for each, or else standard input.
    Attributes,
    /// Never an argument, which other users could read in the process list. `help` is the prompt.
    Password,
    /// The same, asked for twice.
    NewPassword,
    /// The same, unless `--type` makes it a system account.
    HumansPassword,
}

impl Field {
    pub(super) fn argument(self) -> Option<Arg> {
        let argument = Arg::new(self.spelling).help(self.help);
        let argument = match self.spelling.strip_prefix("--") {
            Some(long) => argument.long(long).value_name("VALUE"),
            None if matches!(self.kind, Kind::List | Kind::Attributes) => argument,
            None => argument.required(self.key != "q"),
        };
        Some(match self.kind {
            Kind::Text | Kind::Json => argument,
            Kind::Number => argument.value_parser(value_parser!(u64)),
            Kind::Boolean => argument.value_parser(value_parser!(bool)),
            Kind::List | Kind::Attributes => argument.action(clap::ArgAction::Append),
            Kind::Password | Kind::NewPassword | Kind::HumansPassword => return None,
        })
    }

    /// `None` if it was not given.
    pub(super) fn value(self, given: &ArgMatches) -> Result<Option<Value>> {
        let name = self.spelling;
        let all = || -> Vec<&str> {
            let items = given.get_many::<String>(name).into_iter().flatten();
            items.map(String::as_str).collect()
        };
        Ok(match self.kind {
            Kind::Text => given.get_one::<String>(name).map(|text| json!(text)),
            Kind::Number => given.get_one::<u64>(name).map(|number| json!(number)),
            Kind::Boolean => given.get_one::<bool>(name).map(|truth| json!(truth)),
            Kind::List => Some(json!(all())),
            Kind::Json => {
                // Parsing would keep the last value, and the server would never know.
                if let Some(key) = all()
                    .iter()
                    .find_map(|text| radgate_rules::repeated_key(text))
                {
                    anyhow::bail!("{name} has the key `{key}` twice");
                }
                let parsed = all().first().map(|text| serde_json::from_str(text));
                parsed
                    .transpose()
                    .with_context(|| format!("{name} is not JSON"))?
            }
            Kind::Attributes if all().is_empty() => Some(json!(read_input()?)),
            Kind::Attributes => Some(json!(all().join("\n"))),
            Kind::HumansPassword
                if (given.get_one::<String>("--type")).is_some_and(|kind| kind != "human") =>
            {
                None
            }
            Kind::Password => Some(json!(read_password(self.help, false)?)),
            Kind::NewPassword | Kind::HumansPassword => {
                Some(json!(read_password(self.help, true)?))
            }
        })
    }
}

fn read_input() -> Result<String> {
    let text = io::read_to_string(io::stdin().take(MAX_INPUT_LENGTH + 1));
    let text = text.context("cannot read standard input")?;
    ensure!(
        text.len() as u64 <= MAX_INPUT_LENGTH,
        "standard input is longer than {MAX_INPUT_LENGTH} bytes"
    );
    Ok(text)
}

/// From the terminal, or else the next line of standard input.
fn read_password(prompt: &str, is_new: bool) -> Result<String> {
    if io::stdin().is_terminal() {
        let ask = |prompt: &str| {
            rpassword::prompt_password(format!("{prompt}: ")).context("cannot read the password")
        };
        let password = ask(prompt)?;
        ensure!(
            !is_new || password == ask("Again")?,
            "the two passwords differ"
        );
        return Ok(password);
    }
    let mut line = String::new();
    let read = io::stdin()
        .lock()
        .take(MAX_INPUT_LENGTH)
        .read_line(&mut line);
    ensure!(
        read.context("cannot read the password")? > 0,
        "standard input has no line for the {}",
        prompt.to_lowercase()
    );
    let line = line.strip_prefix('\u{feff}').unwrap_or(&line);
    Ok(line.trim_end_matches(['\r', '\n']).to_owned())
}
