use std::net::IpAddr;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Subcommand, value_parser};
use radgate_tls::authority::{Authority, CertificateRequest, DEFAULT_DAYS, Issued, Record, Role};

use super::options::{Directory, ServerName};
use crate::tools::init::{CERTS, write_ca};
use crate::tools::output;

const RELOAD: &str = "A running server needs a reload (SIGHUP) to see this.";

#[derive(Args)]
#[command(mut_arg("given", |directory| directory.global(true)))]
pub(super) struct Arguments {
    #[command(flatten)]
    directory: Directory,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Make a key and a certificate for a user, a device or a RadSec peer, in DIR/certs/issued
    Issue(Issue),
    /// Show every certificate that was issued
    List,
    /// Revoke certificates, by putting them on the revocation list (CRL)
    Revoke {
        /// A serial number, or a name for all of its certificates
        #[arg(value_name = "NAME|SERIAL")]
        wanted: String,
    },
    /// Replace the server's certificate with a new one from the same CA
    RenewServer {
        /// A DNS name for the certificate. May be repeated [default: the names that it has now]
        #[arg(long = "server-name", value_name = "NAME")]
        server_names: Vec<String>,
        #[command(flatten)]
        lifetime: Lifetime,
    },
    /// Make a CA and a server certificate, as `init` does, for a directory that has none
    NewCa(ServerName),
}

#[derive(Args)]
struct Issue {
    /// The name of the user, device or host, which becomes the common name
    name: String,
    /// Issue for a RadSec client or server. NAME is then the host's DNS name or address
    #[arg(long)]
    host: bool,
    /// Add a Windows user principal name
    #[arg(long = "upn", value_name = "USER@DOMAIN")]
    upns: Vec<String>,
    /// Add an email address
    #[arg(long = "email", value_name = "ADDRESS")]
    emails: Vec<String>,
    /// Add a DNS name
    #[arg(long = "dns", value_name = "NAME")]
    dns_names: Vec<String>,
    /// Add an IP address
    #[arg(long = "ip", value_name = "ADDRESS")]
    addresses: Vec<IpAddr>,
    #[command(flatten)]
    lifetime: Lifetime,
    /// Issue although NAME has a valid certificate. That one stays valid, but its files are replaced
    #[arg(long)]
    again: bool,
}

#[derive(Args)]
struct Lifetime {
    /// For how many days the certificate is valid. It never outlasts the CA's
    #[arg(long, default_value_t = DEFAULT_DAYS, value_parser = value_parser!(u16).range(1..))]
    days: u16,
}

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode> {
    let certs = arguments.directory.path().join(CERTS);
    let lines = match &arguments.action {
        Action::Issue(issue) => {
            describe(&Authority::open(&certs)?.issue(&issue.request(), issue.again)?)
        }
        Action::List => list(Authority::open(&certs)?.records()),
        Action::Revoke { wanted } => {
            let revoked = Authority::open(&certs)?.revoke(wanted)?;
            let line =
                |record: &Record| format!("Revoked {}, serial {}.", record.name, record.serial);
            revoked
                .iter()
                .map(line)
                .chain([RELOAD.to_owned()])
                .collect()
        }
        Action::RenewServer {
            server_names,
            lifetime,
        } => renew_server(&certs, server_names, lifetime.days)?,
        Action::NewCa(ServerName { server_name }) => {
            write_ca(&certs, server_name)?;
            let shown = certs.display();
            vec![format!(
                "Wrote a CA and a certificate for {server_name} to {shown}."
            )]
        }
    };
    output::print(&(lines.join("\n") + "\n"))?;
    Ok(ExitCode::SUCCESS)
}

impl Issue {
    fn request(&self) -> CertificateRequest {
        let role = if self.host { Role::Host } else { Role::Client };
        let mut request = CertificateRequest::new(role, &self.name);
        request.dns_names.extend_from_slice(&self.dns_names);
        request.addresses.extend_from_slice(&self.addresses);
        request.emails.extend_from_slice(&self.emails);
        request.upns.extend_from_slice(&self.upns);
        request.days = self.lifetime.days;
        request
    }
}

fn renew_server(certs: &Path, names: &[String], days: u16) -> Result<Vec<String>> {
    let mut authority = Authority::open(certs)?;
    let mut request = match names.first() {
        Some(name) => CertificateRequest::new(Role::Server, name),
        None => authority.server_request()?,
    };
    for name in names.iter().skip(1) {
        request.add_host_name(name);
    }
    request.days = days;
    let mut lines = describe(&authority.renew_server(&request)?);
    lines.push(RELOAD.to_owned());
    Ok(lines)
}

fn describe(Issued { record, files }: &Issued) -> Vec<String> {
    let Record { name, serial, .. } = record;
    let expires = record.expires.strftime("%F");
    let mut lines = vec![format!(
        "Issued {name}, serial {serial}, valid until {expires}:"
    )];
    lines.extend(files.iter().map(|path| format!("    {}", path.display())));
    lines
}

fn list(records: &[Record]) -> Vec<String> {
    let row = |serial: &str, kind: &str, state: &str, expires: &str, name: &str| {
        format!("{serial:32}  {kind:6}  {state:7}  {expires:10}  {name}")
    };
    let mut lines = vec![row("SERIAL", "KIND", "STATE", "EXPIRES", "NAME")];
    for record in records {
        let state = match record.revoked {
            Some(_) => "revoked",
            None if record.is_valid() => "valid",
            None => "expired",
        };
        let expires = record.expires.strftime("%F").to_string();
        lines.push(row(
            &record.serial,
            record.role.name(),
            state,
            &expires,
            &record.name,
        ));
    }
    lines
}
