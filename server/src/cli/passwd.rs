use std::io::{self, IsTerminal, Read, Write};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use radgate_password::make::{Hashed, Scheme};

/// Far above any password, so that a wrong file is refused and not read to its end.
const MAX_INPUT_LENGTH: u64 = 4096;

// The password is never an argument, which other users could read in the process list.
#[derive(Args)]
pub(super) struct Arguments {
    /// The user's name. Without it, only the password attribute is printed
    user: Option<String>,
    /// How to hash the password
    #[arg(short, long, value_enum, default_value = "argon2")]
    scheme: SchemeName,
}

#[derive(Clone, Copy, ValueEnum)]
enum SchemeName {
    /// Argon2id
    Argon2,
    /// bcrypt, for a password of up to 72 bytes
    Bcrypt,
    /// yescrypt, the `$y$` of /etc/shadow
    Yescrypt,
    /// SHA-512 crypt, the `$6$` of /etc/shadow
    Sha512Crypt,
    /// PBKDF2 with HMAC-SHA-256
    Pbkdf2,
    /// The NT hash. It is weak, but it is the only hash that MS-CHAP can use
    Nt,
}

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode> {
    let name = arguments.user.as_deref().map(entry_name).transpose()?;
    let password = read_new()?;
    let Hashed { attribute, value } = Scheme::from(arguments.scheme).hash(&password)?;
    let start = name.map_or(String::new(), |name| name + "\t");
    writeln!(io::stdout(), "{start}{attribute} := \"{value}\"").context("cannot print the hash")?;
    Ok(ExitCode::SUCCESS)
}

/// A password that is being chosen, from the terminal or standard input.
pub(super) fn read_new() -> Result<Vec<u8>> {
    if io::stdin().is_terminal() {
        prompt()
    } else {
        read_piped()
    }
}

fn prompt() -> Result<Vec<u8>> {
    let ask = |prompt| rpassword::prompt_password(prompt).context("cannot read the password");
    let password = ask("Password: ")?;
    ensure!(password == ask("Again: ")?, "the two passwords differ");
    Ok(password.into_bytes())
}

fn read_piped() -> Result<Vec<u8>> {
    let mut input = Vec::new();
    let read = io::stdin().take(MAX_INPUT_LENGTH).read_to_end(&mut input);
    read.context("cannot read the password")?;
    let line = input.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&input);
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    ensure!(
        !line.contains(&b'\n'),
        "the input has several lines; give one password"
    );
    Ok(line.to_vec())
}

/// The name as the users file must spell it.
fn entry_name(name: &str) -> Result<String> {
    ensure!(
        !name.is_empty() && !name.contains(char::is_control),
        "the user's name is empty or holds a control character"
    );
    ensure!(
        name != "DEFAULT",
        "an entry named DEFAULT would give every user this password"
    );
    let is_plain = |letter: char| letter.is_alphanumeric() || "@._-".contains(letter);
    if name.chars().all(is_plain) {
        return Ok(name.to_owned());
    }
    Ok(format!(
        "\"{}\"",
        name.replace('\\', "\\\\").replace('"', "\\\"")
    ))
}

impl From<SchemeName> for Scheme {
    fn from(name: SchemeName) -> Self {
        match name {
            SchemeName::Argon2 => Self::Argon2,
            SchemeName::Bcrypt => Self::Bcrypt,
            SchemeName::Yescrypt => Self::Yescrypt,
            SchemeName::Sha512Crypt => Self::Sha512Crypt,
            SchemeName::Pbkdf2 => Self::Pbkdf2,
            SchemeName::Nt => Self::Nt,
        }
    }
}
