use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use clap::Args;
use radgate_source::{DEMO_PASSWORD, DEMO_SECRET};
use radgate_tls::authority::{self, CA_CERTIFICATE};
use rand::distr::{Alphanumeric, SampleString};

use super::cert::{self, CERTS, ServerName};

macro_rules! starter_files {
    ($($name:literal),* $(,)?) => {
        [$(($name, include_str!(concat!("../../../raddb/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = &starter_files![
    "radiusd.toml",
    "policy.txt",
    "users",
    "attrs.reject",
    "dictionary",
    "demo.request",
    "rules/commands.json",
    "rules/abac.json",
    "rules/scoped.json",
    "rules/operators.aclpolicy",
    "tests/policy.toml",
];

#[derive(Args)]
pub(super) struct Arguments {
    /// The directory to create. If it exists, it must be empty
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    #[command(flatten)]
    server: ServerName,
}

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode> {
    let directory = &arguments.directory;
    let shown = directory.display();
    if fs::read_dir(directory).is_ok_and(|mut entries| entries.next().is_some()) {
        bail!("{shown} is not empty, and init never overwrites anything");
    }
    let server_name = &arguments.server.server_name;
    let certificates = authority::starter_files(server_name)?;
    let secret = Alphanumeric.sample_string(&mut rand::rng(), 32);
    let password = Alphanumeric.sample_string(&mut rand::rng(), 16);
    for (name, template) in FILES {
        let text = without_demo_certificates(template)
            .replace(DEMO_SECRET, &secret)
            .replace(DEMO_PASSWORD, &password);
        let mode = if text == *template { 0o644 } else { 0o600 };
        let path = directory.join(name);
        fs::create_dir_all(path.parent().unwrap_or(directory))
            .and_then(|()| {
                OpenOptions::new()
                    .write(true)
                    .create_new(true)
                    .mode(mode)
                    .open(&path)
            })
            .and_then(|mut file| file.write_all(text.as_bytes()))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    cert::create_all(&directory.join(CERTS), &certificates)?;
    println!(
        "Wrote {shown}. The client's secret is in radiusd.toml, and the password of `demo` in users."
    );
    println!("Devices are to trust {CERTS}/{CA_CERTIFICATE}, and the server name {server_name}.");
    // A leading hyphen would be read as a flag.
    let lead = if shown.to_string().starts_with('-') {
        "./"
    } else {
        ""
    };
    let quoted = shlex::try_quote(&format!("{lead}{shown}"))?.into_owned();
    println!("Start it:\n    radgate serve -d {quoted}");
    println!(
        "Then log in from another terminal:\n    \
         radgate client -x -d {quoted} --client localhost -f {quoted}/demo.request 127.0.0.1:1812 auth"
    );
    Ok(ExitCode::SUCCESS)
}

/// A real server must not make up a new CA when its files go missing. The key goes, and so does a
/// comment line that names it.
fn without_demo_certificates(template: &str) -> String {
    let text = template.replace(", demo = true", "");
    let lines = text.split_inclusive('\n');
    lines.filter(|line| !line.contains("demo = true")).collect()
}
