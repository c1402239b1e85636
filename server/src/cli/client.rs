use std::io::{self, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum, value_parser};
use radgate_pipeline::Services;
use radgate_radius::dictionary::DictionaryBuilder;
use radgate_radius::{Dictionary, PacketCode, PairList, SharedSecret};
use radgate_source::{Loader, Source, load_dictionary};

use super::client_tls::TlsOptions;
use super::input::{self, Mistake};
use super::{load_or_explain, print_diagnostics, secret};
use crate::config::{Config, HostAndPort, MAIN_FILE};
use crate::net::client::{Outgoing, RetryPolicy};
use crate::net::stream::{Connector, TLS_PORT, Transport, tls_secret};
use crate::tools::client::{Errand, Filter, Session, Verbosity};

/// Each open request has a socket, and a process may usually have 1024 files.
const MAX_PARALLEL: i64 = 1000;
const LONGEST_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Args)]
pub(super) struct Arguments {
    /// A name or an address, with an optional port: 192.0.2.1, [2001:db8::1]:1645
    #[arg(value_name = "SERVER[:PORT]")]
    server: String,
    /// What to send, unless a request has a Packet-Type
    #[arg(value_enum, value_name = "TYPE")]
    kind: Kind,
    /// The shared secret, which `ps` then shows to others [default: $RADGATE_SECRET]
    secret: Option<String>,
    /// Read the shared secret from a file
    #[arg(short = 'S', value_name = "FILE", conflicts_with = "secret")]
    secret_file: Option<PathBuf>,
    /// Use the shared secret of [clients.NAME] in DIR
    #[arg(long, value_name = "NAME", requires = "directory", conflicts_with_all = ["secret", "secret_file"])]
    client: Option<String>,
    /// Use the dictionaries of this directory too
    #[arg(short = 'd', long = "dir", value_name = "DIR")]
    directory: Option<PathBuf>,
    /// Read requests from FILE, and check the replies against FILTER. May be repeated [default: standard input]
    #[arg(short = 'f', value_name = "FILE[:FILTER]")]
    files: Vec<String>,
    /// Send each request this many times
    #[arg(short = 'c', value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    count: u32,
    /// Keep this many requests open
    #[arg(short = 'p', value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=MAX_PARALLEL))]
    parallel: u16,
    /// Give up on a request after sending it this many times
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
        value_enum,
        value_name = "TRANSPORT",
        default_value = "udp"
    )]
    transport: Transport,
    #[command(flatten)]
    tls: TlsOptions,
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
        Some(directory) => Arc::new(dictionary_in(directory)?),
        None => Arc::new(Dictionary::built_in()),
    };
    let secret = arguments.secret(config.as_ref())?;
    let errands = arguments.errands(&dictionary, &secret)?;
    let session = Session {
        dictionary: &dictionary,
        secret: &secret,
        transport: arguments.transport,
        connector: arguments.connector()?,
        patience: RetryPolicy {
            // RFC 6613 section 2.6.1.
            attempts: match arguments.transport {
                Transport::Udp => arguments.attempts,
                Transport::Tcp | Transport::Tls => 1,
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
        &errands,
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

impl Arguments {
    fn secret(&self, config: Option<&Config>) -> Result<SharedSecret> {
        if self.transport == Transport::Tls {
            let given = self.secret.as_ref().map(String::as_bytes);
            let is_other = given.is_some_and(|given| given != tls_secret().expose());
            ensure!(
                !is_other && self.secret_file.is_none(),
                "over TLS the secret is always \"radsec\", so give none"
            );
            return Ok(tls_secret().clone());
        }
        if let (Some(name), Some(config)) = (&self.client, config) {
            let client = config.clients.named(name.as_bytes());
            let client = client.with_context(|| format!("there is no client `{name}`"))?;
            ensure!(client.has_own_secret, "the client `{name}` has no secret");
            return Ok(client.secret.clone());
        }
        secret::find(self.secret.as_deref(), self.secret_file.as_deref())?.context(
            "give the shared secret as the last argument, or with -S, --client or $RADGATE_SECRET",
        )
    }

    /// Reads and checks all the input, so that a mistake in it leaves nothing half done.
    fn errands(&self, dictionary: &Dictionary, secret: &SharedSecret) -> Result<Vec<Errand>> {
        let (code, server) = (self.kind.code(), self.server()?);
        let stdin = ["-".to_owned()];
        let mut errands = Vec::new();
        for name in if self.files.is_empty() {
            &stdin[..]
        } else {
            &self.files
        } {
            let (name, filter_name) = match name.split_once(':') {
                Some((requests, filters)) if !Path::new(name).exists() => (requests, Some(filters)),
                _ => (name.as_str(), None),
            };
            let requests = input::packets(&input::from_file(Path::new(name))?, dictionary)?;
            let mut filters = Vec::new().into_iter();
            if let Some(filter_name) = filter_name {
                let source = input::from_file(Path::new(filter_name))?;
                filters = input::each_paragraph(&source, |text| Filter::parse(text, dictionary))?
                    .into_iter();
                ensure!(
                    filters.len() == requests.len(),
                    "each request needs one filter, but {name} has {} and {filter_name} has {}",
                    requests.len(),
                    filters.len()
                );
            }
            for (location, attributes) in requests {
                let filter = filters.next().map(|(_, filter)| filter);
                let start = location.source.at(location.span.start..location.span.start);
                let errand = Errand::new(name, attributes, filter, code, server)
                    .map_err(|cause| Mistake::at(&start, cause))?;
                Outgoing::new(errand.code, 0, errand.attributes.iter(), secret, dictionary)
                    .map_err(|cause| Mistake::at(&start, format!("cannot send this: {cause}")))?;
                errands.push(errand);
            }
        }
        if errands.is_empty() && self.kind == Kind::Status {
            errands.extend(Errand::new("-", PairList::new(), None, code, server));
        }
        ensure!(
            !errands.is_empty(),
            "there is no request; give one such as 'User-Name = bob, User-Password = secret' on \
             standard input"
        );
        Ok(errands)
    }

    fn connector(&self) -> Result<Option<Connector>> {
        if self.transport == Transport::Tls {
            return self.tls.connector(&self.host_and_port()?.host).map(Some);
        }
        ensure!(
            self.tls == TlsOptions::default(),
            "certificates and keys need -P tls"
        );
        Ok(None)
    }

    fn host_and_port(&self) -> Result<HostAndPort> {
        let default_port = match self.transport {
            Transport::Tls => TLS_PORT,
            Transport::Udp | Transport::Tcp => self.kind.port(),
        };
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

/// For a directory that is not a radgate configuration, such as FreeRADIUS's.
fn dictionary_in(directory: &Path) -> Result<Dictionary> {
    ensure!(
        directory.is_dir(),
        "{} is not a directory",
        directory.display()
    );
    let (loader, mut builder) = (Loader::new(directory), DictionaryBuilder::with_built_in());
    let path = loader.root().join("dictionary");
    if path.exists() {
        let named_at = Source::new("-d", PathBuf::new(), b"dictionary".to_vec()).at(0..10);
        load_dictionary(&loader, &path, &named_at, &mut builder);
    }
    print_diagnostics(&loader.take_diagnostics());
    ensure!(loader.error_count() == 0, "cannot load {}", path.display());
    Ok(builder.finish())
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok();
    let timeout = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    timeout
        .filter(|timeout| !timeout.is_zero() && *timeout <= LONGEST_TIMEOUT)
        .ok_or("give a number of seconds above 0 and up to 86400, such as 0.5")
}
