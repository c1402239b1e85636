//! A `postgres://` URL, with the meaning that libpq gives it.

use std::env;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use radgate_source::Loader;

use super::environment::{from_environment, option};
use super::tls_options::{SslMode, TlsOptions};
use crate::hosts::{Address, Host, Hosts};
use crate::tls::Tls;
use crate::{Url, UrlError, UrlOption};

const FORM: &str = "postgres://user:password@host:port/database";
const DEFAULT_PORT: u16 = 5432;
const SOCKET_DIRECTORIES: [&str; 2] = ["/var/run/postgresql", "/tmp"];
const AUTHENTICATION_METHODS: [&str; 6] =
    ["none", "password", "md5", "scram-sha-256", "gss", "sspi"];

/// Each query has a deadline and an idle connection is soon closed, which does the work of
/// keepalives. Text is always UTF-8, and neither GSSAPI nor compression is offered.
const WITHOUT_EFFECT: [&str; 10] = [
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_count",
    "tcp_user_timeout",
    "client_encoding",
    "krbsrvname",
    "gsslib",
    "gssdelegation",
    "sslcompression",
];

pub struct Settings {
    url: String,
    pub(crate) hosts: Hosts,
    pub(crate) database: String,
    pub(super) user: String,
    pub(super) password: Option<String>,
    pub(super) password_file: Option<PathBuf>,
    /// The others of the start-up message.
    pub(super) parameters: Vec<(&'static str, String)>,
    pub(super) ssl_mode: SslMode,
    pub(super) tls: Tls,
    pub(super) channel_binding: ChannelBinding,
    /// The ways in which the server may ask us to log in.
    pub(super) methods: Vec<&'static str>,
    pub(super) statement_cache_capacity: Option<usize>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum ChannelBinding {
    Disable,
    Prefer,
    Require,
}

impl Settings {
    pub(crate) fn parse(text: &str, loader: &Loader) -> Result<Self, UrlError> {
        let url = &mut Url::parse(text, FORM)?;
        if url.fragment.is_some() {
            return Err(UrlError::Malformed(FORM));
        }
        let user = part(url.take(&["user"]), &url.user, "PGUSER");
        let user = user.or_else(|| whoami::username().ok()).unwrap_or_default();
        let database = part(url.take(&["dbname"]), &url.database, "PGDATABASE");
        let hosts = Hosts::new(
            read_hosts(url)?,
            option(url, &["target_session_attrs"], "PGTARGETSESSIONATTRS"),
            option(url, &["load_balance_hosts"], "PGLOADBALANCEHOSTS"),
            option(url, &["connect_timeout"], "PGCONNECT_TIMEOUT"),
        )?;
        let tls_options = TlsOptions::take(url);
        let channel_binding = option(url, &["channel_binding"], "PGCHANNELBINDING");
        let methods = option(url, &["require_auth"], "PGREQUIREAUTH");
        let password = part(url.take(&["password"]), &url.password, "PGPASSWORD");
        let password_file = option(url, &["passfile"], "PGPASSFILE");
        let capacity = url.take(&["statement-cache-capacity"]);
        let parameters = read_parameters(url);
        refuse_what_is_not_offered(url)?;
        url.finish()?;

        let (ssl_mode, tls) = tls_options.read(loader)?;
        Ok(Self {
            url: text.into(),
            hosts,
            database: database.unwrap_or_else(|| user.clone()),
            user,
            password,
            password_file: match password_file {
                Some(given) => Some(loader.root().join(given.value)),
                None => env::home_dir().map(|home| home.join(".pgpass")),
            },
            parameters,
            ssl_mode,
            tls,
            channel_binding: channel_binding.map_or(Ok(ChannelBinding::Prefer), |given| {
                given.choice(&[
                    ("disable", ChannelBinding::Disable),
                    ("prefer", ChannelBinding::Prefer),
                    ("require", ChannelBinding::Require),
                ])
            })?,
            methods: methods.map_or(Ok(AUTHENTICATION_METHODS.into()), read_methods)?,
            statement_cache_capacity: capacity.map(|given| given.number()).transpose()?,
        })
    }
}

impl PartialEq for Settings {
    fn eq(&self, other: &Self) -> bool {
        self.url == other.url && self.tls == other.tls
    }
}

/// What has a place of its own in the URL, and may be an option too.
fn part(option: Option<UrlOption>, in_place: &str, variable: &str) -> Option<String> {
    let option = option.map(|given| given.value);
    let sources = [option, Some(in_place.into()), env::var(variable).ok()];
    sources.into_iter().flatten().find(|text| !text.is_empty())
}

fn read_hosts(url: &mut Url) -> Result<Vec<Host>, UrlError> {
    let (names, ports): (Vec<_>, Vec<_>) = (url.hosts.iter())
        .map(|(name, port)| {
            (
                name.clone(),
                port.map_or(String::new(), |port| port.to_string()),
            )
        })
        .unzip();
    let mut list = |name, in_place: &[String], variable| {
        let value = part(url.take(&[name]), &in_place.join(","), variable);
        let value = value.unwrap_or_default();
        UrlOption { name, value }
    };
    let names = list("host", &names, "PGHOST");
    let addresses = list("hostaddr", &[], "PGHOSTADDR");
    let ports = list("port", &ports, "PGPORT");
    let count = |list: &UrlOption| list.value.split(',').count();
    let item =
        |list: &UrlOption, index: usize| list.value.split(',').nth(index).unwrap_or("").to_owned();

    let total = count(&names).max(count(&addresses));
    if !names.value.is_empty() && !addresses.value.is_empty() && count(&names) != count(&addresses)
    {
        return Err(addresses.wrong("one address for each host"));
    }
    if ![1, total].contains(&count(&ports)) {
        return Err(ports.wrong("one port, or one for each host"));
    }
    let host = |index: usize| {
        let port = match item(&ports, index.min(count(&ports) - 1)).trim() {
            "" => DEFAULT_PORT,
            digits => digits.parse().map_err(|_| ports.wrong("a port number"))?,
        };
        let address = match item(&addresses, index).trim() {
            "" => None,
            text => Some(text.parse().map_err(|_| addresses.wrong("an IP address"))?),
        };
        Ok(find_host(item(&names, index).trim(), address, port))
    };
    (0..total).map(host).collect()
}

fn find_host(name: &str, address: Option<IpAddr>, port: u16) -> Host {
    let socket_in = |directory: &str| Path::new(directory).join(format!(".s.PGSQL.{port}"));
    let name = match (name, address) {
        ("", Some(address)) => address.to_string(),
        ("", None) => {
            let mut directories = SOCKET_DIRECTORIES.into_iter();
            let local = directories.find(|directory| socket_in(directory).exists());
            local.unwrap_or("localhost").into()
        }
        _ => name.trim_matches(['[', ']']).into(),
    };
    let address = match (address, name.strip_prefix('@')) {
        (Some(address), _) => Some(Address::Tcp(SocketAddr::new(address, port))),
        (None, Some(abstract_name)) => {
            Some(Address::Unix(socket_in(&format!("\0{abstract_name}"))))
        }
        (None, None) => name
            .starts_with('/')
            .then(|| Address::Unix(socket_in(&name))),
    };
    Host::new(name, port, address)
}

/// Only those that PgBouncer takes, unless the URL has `options`.
fn read_parameters(url: &mut Url) -> Vec<(&'static str, String)> {
    let name = option(url, &["application_name"], "PGAPPNAME");
    let name = name.or(url.take(&["fallback_application_name"]));
    let mut parameters = vec![
        ("client_encoding", "UTF8".into()),
        ("DateStyle", "ISO".into()),
        (
            "application_name",
            name.map_or("radgate".into(), |name| name.value),
        ),
    ];
    parameters.extend(from_environment("PGTZ").map(|zone| ("TimeZone", zone.value)));
    let mut options = Vec::from_iter(env::var("PGOPTIONS").ok());
    for (name, value) in url.take_all("options") {
        options.push(match name["options".len()..].trim_matches(['[', ']']) {
            "" => value,
            key => format!(
                "-c {key}={}",
                value.replace('\\', "\\\\").replace(' ', "\\ ")
            ),
        });
    }
    let options = options.join(" ");
    if !options.trim().is_empty() {
        parameters.push(("options", options));
    }
    parameters
}

/// A list of the methods that are allowed, or of those that are not, each after `!`.
fn read_methods(given: UrlOption) -> Result<Vec<&'static str>, UrlError> {
    let is_negated = given.value.starts_with('!');
    let mut listed = Vec::new();
    for item in given.value.split(',') {
        let name = item.trim_start_matches('!');
        if item.starts_with('!') != is_negated || !AUTHENTICATION_METHODS.contains(&name) {
            let methods = AUTHENTICATION_METHODS.join("`, `");
            return Err(given.wrong(format!("a list of `{methods}`, all or none with `!`")));
        }
        listed.push(name);
    }
    let is_allowed = |method: &&str| listed.contains(method) != is_negated;
    Ok(AUTHENTICATION_METHODS
        .into_iter()
        .filter(is_allowed)
        .collect())
}

fn refuse_what_is_not_offered(url: &mut Url) -> Result<(), UrlError> {
    url.take(&WITHOUT_EFFECT);
    if let Some(mode) = option(url, &["gssencmode"], "PGGSSENCMODE")
        && mode.choice(&[("disable", false), ("prefer", false), ("require", true)])?
    {
        return Err(mode.unusable("radgate has no GSSAPI; use `sslmode`"));
    }
    // A server that takes a direct handshake takes the usual one too.
    if let Some(negotiation) = url.take(&["sslnegotiation"]) {
        negotiation.choice(&[("postgres", ()), ("direct", ())])?;
    }
    if let Some(replication) = url.take(&["replication"])
        && !matches!(replication.boolean(), Ok(false))
    {
        return Err(replication.unusable("such a connection runs no queries"));
    }
    if let Some(service) = url.take(&["service"]) {
        return Err(service.unusable("radgate reads no service file; write its keys in the URL"));
    }
    match option(url, &["requirepeer"], "PGREQUIREPEER") {
        Some(peer) => Err(peer.unusable("radgate does not ask who owns a socket")),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(rest: &str) -> Result<Settings, UrlError> {
        Settings::parse(&format!("postgres://{rest}"), &Loader::new(Path::new("/")))
    }

    #[test]
    fn hosts_and_ports_are_paired() {
        for (url, hosts) in [
            ("a:1,b,[::1]:3/db", "a:1,b:5432,[::1]:3"),
            ("/db?host=a,b&port=7", "a:7,b:7"),
            ("x:1/db?host=a,/run/pg&port=7,8", "a:7,/run/pg:8"),
            ("%2Frun%2Fpg:9/db", "/run/pg:9"),
            ("/db?hostaddr=127.0.0.2&port=7", "127.0.0.2:7"),
        ] {
            assert_eq!(parse(url).expect(url).hosts.to_string(), hosts);
        }
    }

    #[test]
    fn options_for_the_server_add_up() {
        let settings = parse("h/db?options=-c+a%3D1&options[search_path]=x,%20y").expect("good");
        let options = ("options", r"-c a=1 -c search_path=x,\ y".to_owned());
        assert!(settings.parameters.contains(&options));
    }

    #[test]
    fn what_would_not_be_heeded_is_refused() {
        for (options, message) in [
            ("ssl_mode=require", "unknown option `ssl_mode`"),
            ("SSLMODE=require", "unknown option `SSLMODE`"),
            ("sslmode=verify_full", "wrong `sslmode`"),
            (
                "sslmode=require&ssl-mode=disable",
                "an earlier mode is stricter",
            ),
            ("sslmode=", "wrong `sslmode`"),
            ("sslmode=verify-ca", "name your own in `sslrootcert`"),
            ("sslmode=require&sslrootcert=system", "use `verify-full`"),
            ("sslmode=require&sslrootcert=missing", "no such file"),
            ("sslmode=require&sslcrl=list", "it needs `sslrootcert`"),
            ("sslcertmode=require", "wrong `sslcertmode`"),
            ("gssencmode=require", "no GSSAPI"),
            ("require_auth=md5,!none", "wrong `require_auth`"),
            ("target_session_attrs=master", "`read-write`"),
            ("port=1,2", "one for each host"),
            ("service=radius", "no service file"),
        ] {
            let error = parse(&format!("h/db?{options}")).err().expect(options);
            assert!(error.to_string().contains(message), "{options}: {error}");
        }
    }
}
