//! Choosing one of the servers that a URL names, by libpq's rules.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, timeout_at};

use crate::{Error, UrlError, UrlOption};

/// A host that gave no answer is tried after the others for this long.
const TIMEOUT_REMEMBERED: Duration = Duration::from_secs(60);

pub(crate) type Stream = Box<dyn Duplex>;

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Duplex for T {}

pub(crate) struct Hosts {
    list: Vec<Host>,
    wanted: TargetSession,
    is_shuffled: bool,
    /// For each address.
    connect_timeout: Option<Duration>,
}

pub(crate) struct Host {
    /// What its certificate must name.
    pub(crate) name: String,
    pub(crate) port: u16,
    /// Where it is, if that is not to be looked up.
    pub(crate) address: Option<Address>,
    timed_out_at: Mutex<Option<Instant>>,
}

#[derive(Clone)]
pub(crate) enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

/// `target_session_attrs`.
#[derive(Clone, Copy, PartialEq)]
enum TargetSession {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

/// What a server says of itself.
#[derive(Clone, Copy, Default)]
pub(crate) struct Role {
    pub(crate) is_standby: bool,
    pub(crate) is_read_only: bool,
}

/// The settings of one kind of server.
pub(crate) trait Connector: Sync {
    type Connection: Send;

    fn connect(
        &self,
        host: &Host,
        address: &Address,
    ) -> impl Future<Output = Result<(Self::Connection, Role), Error>> + Send;
}

impl Hosts {
    pub(crate) fn new(
        list: Vec<Host>,
        session_attributes: Option<UrlOption>,
        load_balance: Option<UrlOption>,
        connect_timeout: Option<UrlOption>,
    ) -> Result<Self, UrlError> {
        let wanted = session_attributes.map(|given| {
            given.choice(&[
                ("any", TargetSession::Any),
                ("read-write", TargetSession::ReadWrite),
                ("read-only", TargetSession::ReadOnly),
                ("primary", TargetSession::Primary),
                ("standby", TargetSession::Standby),
                ("prefer-standby", TargetSession::PreferStandby),
            ])
        });
        let is_shuffled =
            load_balance.map(|given| given.choice(&[("disable", false), ("random", true)]));
        let seconds = connect_timeout.map(|given| given.number::<i32>());
        let seconds = seconds.transpose()?.filter(|seconds| *seconds > 0);
        Ok(Self {
            list,
            wanted: wanted.unwrap_or(Ok(TargetSession::Any))?,
            is_shuffled: is_shuffled.unwrap_or(Ok(false))?,
            connect_timeout: seconds.map(|seconds| Duration::from_secs(seconds as u64)),
        })
    }

    /// Connects to the first that answers and is of the kind that is wanted. Each gets an equal
    /// share of the time that is left, so that a silent one leaves some for the rest.
    pub(crate) async fn connect<C: Connector>(
        &self,
        connector: &C,
        timeout: Duration,
    ) -> Result<C::Connection, Error> {
        let deadline = Instant::now() + timeout;
        let (mut failures, mut fallback) = (Vec::new(), None);
        let hosts = self.in_order();
        for (index, host) in hosts.iter().enumerate() {
            let host_deadline = share(deadline, hosts.len() - index);
            let addresses = match timeout_at(host_deadline, host.addresses()).await {
                Ok(addresses) => addresses,
                Err(_) => Err(host.record_timeout()),
            };
            let addresses = addresses.unwrap_or_else(|error| {
                failures.push((*host, error));
                Vec::new()
            });
            for (index, address) in addresses.iter().enumerate() {
                let mut limit = share(host_deadline, addresses.len() - index);
                if let Some(connect_timeout) = self.connect_timeout {
                    limit = limit.min(Instant::now() + connect_timeout);
                }
                let outcome = timeout_at(limit, connector.connect(host, address)).await;
                match outcome.unwrap_or_else(|_| Err(host.record_timeout())) {
                    Ok((connection, role)) => match self.wanted.mismatch_with(role) {
                        None => return Ok(connection),
                        Some(_) if self.wanted == TargetSession::PreferStandby => {
                            fallback.get_or_insert(connection);
                        }
                        Some(mismatch) => failures.push((*host, mismatch.into())),
                    },
                    Err(error) => failures.push((*host, error)),
                }
            }
        }
        fallback.ok_or_else(|| self.combine_errors(failures))
    }

    pub(crate) fn takes_any_role(&self) -> bool {
        self.wanted == TargetSession::Any
    }

    fn in_order(&self) -> Vec<&Host> {
        let mut hosts: Vec<_> = self.list.iter().collect();
        if self.is_shuffled {
            hosts.shuffle(&mut rand::rng());
        }
        hosts.sort_by_cached_key(|host| {
            let since = *host.timed_out_at.lock();
            since.filter(|since| since.elapsed() < TIMEOUT_REMEMBERED)
        });
        hosts
    }

    fn combine_errors(&self, failures: Vec<(&Host, Error)>) -> Error {
        let describe = |(host, error): &(&Host, Error)| match self.list.len() {
            1 => error.to_string(),
            _ => format!("{host}: {error}"),
        };
        let mut descriptions: Vec<_> = failures.iter().map(describe).collect();
        descriptions.dedup();
        let error = Error::unavailable(descriptions.join("; "));
        match failures.last() {
            Some((_, last)) => error.caused_by(last.cause()),
            None => Error::unavailable("the host has no address"),
        }
    }
}

/// When the first of `count` equal parts of the time until `deadline` ends.
fn share(deadline: Instant, count: usize) -> Instant {
    let now = Instant::now();
    now + deadline.saturating_duration_since(now) / count as u32
}

impl Host {
    pub(crate) fn new(name: String, port: u16, address: Option<Address>) -> Self {
        Self {
            name,
            port,
            address,
            timed_out_at: Mutex::default(),
        }
    }

    async fn addresses(&self) -> Result<Vec<Address>, Error> {
        if let Some(address) = &self.address {
            return Ok(vec![address.clone()]);
        }
        let found = tokio::net::lookup_host((self.name.as_str(), self.port)).await?;
        Ok(found.map(Address::Tcp).collect())
    }

    fn record_timeout(&self) -> Error {
        *self.timed_out_at.lock() = Some(Instant::now());
        Error::unavailable("no answer in time while connecting")
    }
}

impl Address {
    pub(crate) async fn connect(&self) -> Result<Stream, Error> {
        match self {
            Self::Tcp(address) => {
                let stream = TcpStream::connect(address).await?;
                stream.set_nodelay(true)?;
                Ok(Box::new(stream))
            }
            Self::Unix(path) => Ok(Box::new(UnixStream::connect(path).await?)),
        }
    }
}

impl TargetSession {
    fn mismatch_with(self, role: Role) -> Option<&'static str> {
        match self {
            Self::ReadWrite if role.is_read_only => Some("the server is read-only"),
            Self::ReadOnly if !role.is_read_only => Some("the server is not read-only"),
            Self::Primary if role.is_standby => Some("the server is a standby"),
            Self::Standby | Self::PreferStandby if !role.is_standby => {
                Some("the server is not a standby")
            }
            _ => None,
        }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name.parse::<IpAddr>() {
            Ok(address) => write!(formatter, "{}", SocketAddr::new(address, self.port)),
            Err(_) => write!(formatter, "{}:{}", self.name, self.port),
        }
    }
}

impl fmt::Display for Hosts {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let each: Vec<_> = self.list.iter().map(Host::to_string).collect();
        formatter.write_str(&each.join(","))
    }
}
