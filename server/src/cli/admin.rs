use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use radgate_admin::Offline;
use radgate_password::sealed::SealingKey;
use radgate_pipeline::Services;

use super::options::{Directory, load_or_explain};
use super::passwd;
use crate::tools::ctl::{RULE_COLUMNS, print};

#[derive(Args)]
pub(super) struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    InDatabase(Action),
    /// Write a new key that encrypts stored secrets, for the setting `key_file`. It never replaces a file
    CreateKey {
        /// The file to create
        file: PathBuf,
    },
}

// A password is never an argument, which other users could read in the process list.
#[derive(Subcommand)]
enum Action {
    /// Make an account with the role `admin`. The password comes from the terminal or standard input
    Create {
        /// The name of the new account
        name: String,
        #[command(flatten)]
        directory: Directory,
    },
    /// Give an account a new password, enable it and revoke its tokens
    ResetPassword {
        /// The name of the account
        name: String,
        /// Also turn off its one-time codes (TOTP)
        #[arg(long)]
        remove_totp: bool,
        #[command(flatten)]
        directory: Directory,
    },
    /// List the access rules that are stored in the admin database
    Rules {
        #[command(flatten)]
        directory: Directory,
    },
    /// Switch off a stored rule, such as one that locks everyone out
    DisableRule {
        /// The id that `radgate admin rules` shows
        id: i64,
        #[command(flatten)]
        directory: Directory,
    },
}

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode> {
    match &arguments.command {
        Command::InDatabase(action) => run_in_database(action),
        Command::CreateKey { file } => {
            let key = SealingKey::create(file).with_context(|| file.display().to_string())?;
            println!("Wrote the key {} to {}", key.id(), file.display());
            Ok(ExitCode::SUCCESS)
        }
    }
}

fn run_in_database(action: &Action) -> Result<ExitCode> {
    let (Action::Create { directory, .. }
    | Action::ResetPassword { directory, .. }
    | Action::Rules { directory }
    | Action::DisableRule { directory, .. }) = action;
    let Some((config, _)) = load_or_explain(directory.path(), &Services::default()) else {
        return Ok(ExitCode::FAILURE);
    };
    let database = Offline::new(&config.admin);
    crate::engine::dry_run::runtime()?.block_on(async {
        let result = act(action, &database).await;
        let place = database.place();
        database.close().await;
        result.context(place)
    })?;
    Ok(ExitCode::SUCCESS)
}

async fn act(action: &Action, database: &Offline) -> Result<()> {
    match action {
        Action::Create { name, .. } => {
            let account = database.create_admin(name, new_password()?).await?;
            println!(
                "Made the admin {} in {}",
                account.username,
                database.place()
            );
        }
        Action::ResetPassword {
            name, remove_totp, ..
        } => {
            let password = new_password()?;
            database
                .reset_password(name, password, *remove_totp)
                .await?;
            println!("Set the password of {name}, and revoked its tokens");
        }
        Action::Rules { .. } => {
            let rules = serde_json::json!(database.rules().await?);
            print::reply(&rules, RULE_COLUMNS, false)?;
        }
        Action::DisableRule { id, .. } => {
            database.disable_rule(*id).await?;
            println!("Switched off rule {id}");
        }
    }
    Ok(())
}

fn new_password() -> Result<String> {
    let password = String::from_utf8(passwd::read_new()?);
    password.ok().context("the password is not UTF-8")
}
