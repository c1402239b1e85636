use std::io::{self, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum, value_parser};
use radgate_pipeline::Services;
use radgate_radius::{Dictionary, PacketCode, PairList, SharedSecret};
use radgate_source::{Loader, Severity, Source, read_toml};

use super::options::{find_secret, load_or_explain};
use crate::config::{Config, MAIN_FILE};
use crate::net::address::HostAndPort;
use crate::net::outgoing::RetryPolicy;
use crate::net::transport::{Connector, Side, Transport};
use crate::net::transports::{self, TRANSPORTS};
use crate::tools::client::{self, OutgoingRequest, Session, Verbosity};
use crate::tools::output::print_diagnostics;

/// Each open request has a socket, and a process may usually have 1024 files.
const MAX_PARALLEL: i64 = 1000;
const LONGEST_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Args)]
pub(super) struct Arguments {
    /// The server's name or address, with an optional port, such as 192.0.2.1 or [2001:db8::1]:1645
    #[arg(value_name = "SERVER[:PORT]")]
    server: String,
    /// The type of request to send. A Packet-Type in a request overrules it
    #[arg(value_enum, value_name = "TYPE")]
    kind: Kind,
    /// The shared secret. Other users can see it in the process list [default: $RADGATE_SECRET]
    secret: Option<String>,
    /// Read the shared secret from a file
    #[arg(short = 'S', value_name = "FILE", conflicts_with = "secret")]
    secret_file: Option<PathBuf>,
    /// Use the shared secret of [clients.NAME] in DIR
    #[arg(long, value_name = "NAME", requires = "directory", conflicts_with_all = ["secret", "secret_file"])]
    client: Option<String>,
    /// A configuration directory, whose dictionaries are used besides the built-in ones
    #[arg(short = 'd', long = "dir", value_name = "DIR")]
    directory: Option<PathBuf>,
    /// Read requests from FILE, and check the replies against FILTER. May be repeated [default: standard input]
    #[arg(short = 'f', value_name = "FILE[:FILTER]")]
    files: Vec<String>,
    /// Send each request this many times
    #[arg(short = 'c', value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    count: u32,
    /// Keep up to this many requests waiting for a reply at once
    #[arg(short = 'p', value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=MAX_PARALLEL))]
    parallel: u16,
    /// Over UDP, give up on a request after sending it this many times
    #[arg(short = 'r', value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..=1000))]
    attempts: u32,
    /// Wait this long for a reply each time
    #[arg(short = 't', value_name = "SECONDS", default_value = "5", value_parser = timeout)]
    timeout: Duration,
    /// Print the attributes too. Passwords and keys stay hidden
    #[arg(short = 'x', action = clap::ArgAction::Count)]
    attributes: u8,
    /// Print a summary at the end
    #[arg(short = 's')]
    summary: bool,
    /// Print nothing about the packets
    #[arg(short = 'q')]
    quiet: bool,
    /// Use the server's IPv4 address
    #[arg(short = '4', overrides_with = "ipv6")]
    ipv4: bool,
    /// Use the server's IPv6 address
    #[arg(short = '6')]
    ipv6: bool,
    /// How to reach the server
    #[arg(
        short = 'P',
        value_parser = transport_parser(),
        value_name = "TRANSPORT",
        default_value = "udp"
    )]
    transport: &'static dyn Transport,
    /// A key of the transport, written as in the table of a home server. May be repeated
    #[arg(short = 'o', value_name = "KEY=VALUE")]
    transport_keys: Vec<String>,
    #[command(flatten)]
    tls: TlsOptions,
}

#[derive(Args)]
#[command(next_help_heading = "With -P tls")]
struct TlsOptions {
    /// The client's certificate, followed by any intermediate certificates
    #[arg(long, value_name = "FILE", requires_all = ["key", "ca"])]
    certificate: Option<String>,
    /// The client's private key
    #[arg(long, value_name = "FILE")]
    key: Option<String>,
    /// The certificates of the CAs that may have signed the server's certificate
    #[arg(long, value_name = "FILE")]
    ca: Option<String>,
    /// The revocation lists of those CAs
    #[arg(long, value_name = "FILE")]
    crl: Option<String>,
    /// The name that the server's certificate must have [default: SERVER]
    #[arg(long, value_name = "NAME")]
    server_name: Option<String>,
    /// Use a pre-shared key with this identity, in place of certificates
    #[arg(long, value_name = "TEXT", requires = "psk")]
    psk_identity: Option<String>,
    /// Read the pre-shared key from a file
    #[arg(long, value_name = "FILE", group = "psk")]
    psk_file: Option<String>,
    /// The pre-shared key in hex. Other users can see it in the process list
    #[arg(long, value_name = "HEX", group = "psk")]
    psk_hex: Option<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Kind {
    Auth,
    Acct,
    Status,
    Coa,
    Disconnect,
}

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode> {
    let mut config = None;
    let dictionary = match &arguments.directory {
        Some(directory) if arguments.client.is_some() || directory.join(MAIN_FILE).exists() => {
            let Some((loaded, _)) = load_or_explain(directory, &Services::default()) else {
                return Ok(ExitCode::FAILURE);
            };
            config.insert(loaded).pipeline.dictionary.clone()
        }
        Some(directory) => Arc::new(client::dictionary_in(directory)?),
        None => Arc::new(client::usual_definitions().finish()),
    };
    let secret = arguments.secret(config.as_ref())?;
    let requests = arguments.requests(&dictionary, &secret)?;
    let session = Session {
        dictionary: &dictionary,
        secret: &secret,
        transport: arguments.transport,
        connector: arguments.connector()?,
        retry: RetryPolicy {
            // RFC 6613 section 2.6.1.
            attempts: if arguments.transport.is_stream() {
                1
            } else {
                arguments.attempts
            },
            timeout: arguments.timeout,
        },
        verbosity: match arguments.attributes {
            _ if arguments.quiet => Verbosity::Quiet,
            0 => Verbosity::Packets,
            _ => Verbosity::Attributes,
        },
        summary: Default::default(),
    };
    let sending = session.run(
        &requests,
        arguments.count as usize,
        arguments.parallel.into(),
    );
    crate::engine::dry_run::runtime()?.block_on(sending)?;
    let summary = session.summary.take();
    if arguments.summary {
        write!(io::stdout(), "{summary}")?;
    }
    Ok(ExitCode::from(u8::from(!summary.is_success())))
}

fn transport_parser() -> impl TypedValueParser<Value = &'static dyn Transport> {
    let names = PossibleValuesParser::new(TRANSPORTS.iter().map(|transport| transport.name()));
    names.map(|name| transports::named(&name).expect("clap has checked the name"))
}

impl Arguments {
    fn secret(&self, config: Option<&Config>) -> Result<SharedSecret> {
        if let Some(fixed) = self.transport.fixed_secret() {
            let given = self.secret.as_ref().map(String::as_bytes);
            let is_other = given.is_some_and(|given| given != fixed.expose());
            ensure!(
                !is_other && self.secret_file.is_none(),
                "over {} the secret is always \"{}\", so give none",
                self.transport.name().to_uppercase(),
                fixed.expose().escape_ascii()
            );
            return Ok(fixed.clone());
        }
        if let (Some(name), Some(config)) = (&self.client, config) {
            let client = config.clients.named(name.as_bytes());
            let client = client.with_context(|| format!("there is no client `{name}`"))?;
            ensure!(client.has_own_secret, "the client `{name}` has no secret");
            return Ok(client.secret.clone());
        }
        find_secret(self.secret.as_deref(), self.secret_file.as_deref())?.context(
            "give the shared secret as the last argument, or with -S, --client or $RADGATE_SECRET",
        )
    }

    /// Reads and checks all the input, so that a mistake in it leaves nothing half done.
    fn requests(
        &self,
        dictionary: &Dictionary,
        secret: &SharedSecret,
    ) -> Result<Vec<OutgoingRequest>> {
        let (code, server) = (self.kind.code(), self.server()?);
        let stdin = ["-".to_owned()];
        let mut requests = Vec::new();
        let files = if self.files.is_empty() {
            &stdin[..]
        } else {
            &self.files
        };
        for name in files {
            requests.extend(client::read_requests(
                name, code, server, secret, dictionary,
            )?);
        }
        if requests.is_empty() && self.kind == Kind::Status {
            requests.extend(OutgoingRequest::new(
                "-",
                PairList::new(),
                None,
                code,
                server,
            ));
        }
        ensure!(
            !requests.is_empty(),
            "there is no request; give one such as 'User-Name = bob, User-Password = secret' on \
             standard input"
        );
        Ok(requests)
    }

    /// The options are read as the keys of a home server, so that both are checked alike.
    fn connector(&self) -> Result<Option<Arc<dyn Connector>>> {
        let (tls_keys, other_keys) = (self.tls.as_toml(), self.transport_keys.join("\n"));
        if self.transport.own_keys(Side::Connecting).contains(&"tls") {
            ensure!(
                !tls_keys.is_empty() || !other_keys.is_empty(),
                "-P {} needs --certificate, --key and --ca, or --psk-identity and a key",
                self.transport.name()
            );
        } else {
            ensure!(tls_keys.is_empty(), "certificates and keys need -P tls");
        }
        let source = Source::new("options", PathBuf::new(), (tls_keys + &other_keys).into());
        let (loader, host) = (Loader::new(Path::new(".")), self.host_and_port()?.host);
        let connector = read_toml(&loader, &source, |table| {
            self.transport.load_connector(table, &host)
        });
        let mut diagnostics = loader.take_diagnostics();
        diagnostics.retain(|diagnostic| diagnostic.severity == Severity::Error);
        print_diagnostics(&diagnostics);
        ensure!(
            diagnostics.is_empty(),
            "cannot set up {}",
            self.transport.name().to_uppercase()
        );
        Ok(connector.flatten())
    }

    fn host_and_port(&self) -> Result<HostAndPort> {
        let default_port = self.transport.single_port().unwrap_or(self.kind.port());
        HostAndPort::parse(&self.server, default_port)
            .with_context(|| format!("`{}` is not a host with an optional port", self.server))
    }

    /// Without `-4` or `-6`, an IPv4 address comes first.
    fn server(&self) -> Result<SocketAddr> {
        let HostAndPort { host, port } = self.host_and_port()?;
        let found = (host.as_str(), port).to_socket_addrs();
        let found = found.with_context(|| format!("cannot look up {host}"))?;
        let is_allowed = |address: &SocketAddr| {
            if address.is_ipv4() {
                !self.ipv6
            } else {
                !self.ipv4
            }
        };
        let family = if self.ipv6 { "IPv6" } else { "IPv4" };
        found
            .filter(is_allowed)
            .min_by_key(SocketAddr::is_ipv6)
            .with_context(|| format!("{host} has no {family} address"))
    }
}

impl Kind {
    fn code(self) -> PacketCode {
        match self {
            Self::Auth => PacketCode::ACCESS_REQUEST,
            Self::Acct => PacketCode::ACCOUNTING_REQUEST,
            Self::Status => PacketCode::STATUS_SERVER,
            Self::Coa => PacketCode::COA_REQUEST,
            Self::Disconnect => PacketCode::DISCONNECT_REQUEST,
        }
    }

    fn port(self) -> u16 {
        match self {
            Self::Auth | Self::Status => 1812,
            Self::Acct => 1813,
            Self::Coa | Self::Disconnect => 3799,
        }
    }
}

fn timeout(text: &str) -> Result<Duration> {
    let seconds = text.parse().ok();
    let timeout = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    timeout
        .filter(|timeout| !timeout.is_zero() && *timeout <= LONGEST_TIMEOUT)
        .context("give a number of seconds above 0 and up to 86400, such as 0.5")
}

impl TlsOptions {
    fn as_toml(&self) -> String {
        let keys = [
            ("tls.certificate", &self.certificate),
            ("tls.key", &self.key),
            ("tls.ca", &self.ca),
            ("tls.crl", &self.crl),
            ("tls.server_name", &self.server_name),
            ("psk_identity", &self.psk_identity),
            ("psk.file", &self.psk_file),
            ("psk.hex", &self.psk_hex),
        ];
        // TOML reads a string of JSON as its own.
        let lines = keys.into_iter().filter_map(|(key, value)| {
            Some(format!(
                "{key} = {}\n",
                serde_json::Value::from(value.as_deref()?)
            ))
        });
        lines.collect()
    }
}
