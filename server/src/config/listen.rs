use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use radgate_pipeline::{Pipeline, SiteId};
use radgate_radius::PacketCode;
use radgate_source::{Diagnostic, Loader, Location, Place, Setting, Table};

use super::{AdminListen, tls};
use crate::net::stream::{Acceptor, STALL_TIMEOUT, Transport};

/// One `[[listen]]` table.
#[derive(Clone)]
pub(crate) struct Listen {
    pub(crate) binding: Binding,
    pub(crate) transport: Transport,
    pub(crate) acceptor: Option<Arc<Acceptor>>,
    pub(crate) limits: StreamLimits,
    pub(crate) service: Service,
    pub(crate) site: SiteId,
    pub(crate) place: Place,
}

/// What makes a socket. While this stays the same, a reload keeps the socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Binding {
    pub(crate) address: SocketAddr,
    pub(crate) ipv6_only: bool,
    /// TCP, with or without TLS.
    pub(crate) is_stream: bool,
}

/// The bounds on a listener's connections.
#[derive(Clone, Copy)]
pub(crate) struct StreamLimits {
    pub(crate) max_connections: usize,
    pub(crate) max_connections_per_address: usize,
    pub(crate) max_handshakes: usize,
    pub(crate) stall_timeout: Duration,
    /// Zero is never.
    pub(crate) idle_timeout: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Service {
    Auth,
    Acct,
    AuthAndAcct,
    Coa,
    All,
    Tacacs,
}

const SERVICES: [(&str, Service); 6] = [
    ("auth", Service::Auth),
    ("acct", Service::Acct),
    ("auth+acct", Service::AuthAndAcct),
    ("coa", Service::Coa),
    ("auth+acct+coa", Service::All),
    ("tacacs", Service::Tacacs),
];

impl Listen {
    pub(super) fn load_all(root: &Table) -> (Vec<Self>, Vec<AdminListen>) {
        let (mut listeners, mut of_admin, mut taken) = (Vec::new(), Vec::new(), Vec::new());
        let given = root.get("listen");
        let settings = given.and_then(|given| given.list());
        if given.is_none() || settings.as_ref().is_some_and(Vec::is_empty) {
            let warning = Diagnostic::warning(
                &root.location(),
                "there is no [[listen]] table, so nothing is served",
            );
            root.loader().report(warning.lint("no-listener"));
        }
        for table in settings
            .into_iter()
            .flatten()
            .filter_map(|setting| setting.table())
        {
            if AdminListen::is_meant_by(&table) {
                if let Some(listen) = AdminListen::load(&table, &taken) {
                    taken.push((listen.binding, listen.place.clone()));
                    of_admin.push(listen);
                }
            } else if let Some(listen) = Self::load(&table, root, &taken) {
                taken.push((listen.binding, listen.place.clone()));
                listeners.push(listen);
            }
            table.finish();
        }
        let ipv4_ports: Vec<_> = taken
            .iter()
            .map(|(binding, _)| binding)
            .filter(|binding| binding.address.is_ipv4())
            .map(|binding| (binding.address.port(), binding.is_stream))
            .collect();
        let bindings = listeners
            .iter_mut()
            .map(|listen| &mut listen.binding)
            .chain(of_admin.iter_mut().map(|listen| &mut listen.binding));
        for Binding {
            address,
            ipv6_only,
            is_stream,
        } in bindings
        {
            *ipv6_only = address.is_ipv6()
                && address.ip().is_unspecified()
                && ipv4_ports.contains(&(address.port(), *is_stream));
        }
        (listeners, of_admin)
    }

    fn load(table: &Table, root: &Table, taken: &[(Binding, Place)]) -> Option<Self> {
        // `admin` is among the choices for the sake of the message about a wrong one.
        let choices = SERVICES.map(|(name, service)| (name, Some(service)));
        let choices = [&choices[..], &[("admin", None)]].concat();
        let service = table.get("type").and_then(|given| given.choice(&choices)?);
        let is_tacacs = service == Some(Service::Tacacs);
        let transport = if is_tacacs {
            table.choice("transport", &Transport::NAMES[1..])
        } else {
            table.choice("transport", &Transport::NAMES)
        };
        let is_stream = transport != Transport::Udp;
        // RFC 6614 section 2.1: one port for every type of packet.
        let service = service.unwrap_or(match transport {
            Transport::Tls => Service::AuthAndAcct,
            _ => Service::Auth,
        });
        let acceptor = if transport == Transport::Tls {
            tls::load_acceptor(table, root, is_tacacs).map(Arc::new)
        } else {
            tls::forbid(table, &["tls"]);
            None
        };
        let limits = if is_stream {
            StreamLimits::load(table)
        } else {
            StreamLimits::load(&table.empty())
        };
        let site = table
            .get("site")
            .and_then(|name| Pipeline::site_named(root, name));
        let setting = table.require("address")?;
        let address = read_address(setting)?;
        Some(Self {
            binding: claim(
                address,
                is_stream,
                taken,
                table.loader(),
                &setting.location(),
            )?,
            transport,
            acceptor,
            limits,
            service,
            site: site.unwrap_or_default(),
            place: setting.location().place(),
        })
    }
}

impl StreamLimits {
    fn load(table: &Table) -> Self {
        let count = |key, most, default| table.integer(key, 1..=most, default) as usize;
        Self {
            max_connections: count("max_connections", 1_000_000, 4096),
            max_connections_per_address: count("max_connections_per_address", 1_000_000, 256),
            max_handshakes: count("max_handshakes", 4096, 256),
            stall_timeout: table.period("stall_timeout", STALL_TIMEOUT),
            idle_timeout: table.duration("idle_timeout", Duration::from_secs(3600)),
        }
    }
}

pub(super) fn read_address(setting: Setting) -> Option<SocketAddr> {
    let address = setting.string()?.trim().parse().ok();
    if address.is_none() {
        setting.error(
            r#"`address` must be an IP address and a port, such as "0.0.0.0:1812" or "[::]:1812""#,
        );
    }
    address
}

/// `taken` are the sockets of the earlier tables.
pub(super) fn claim(
    address: SocketAddr,
    is_stream: bool,
    taken: &[(Binding, Place)],
    loader: &Loader,
    location: &Location,
) -> Option<Binding> {
    let clashes = |other: &Binding| other.is_stream == is_stream && overlap(other.address, address);
    if let Some((_, place)) = taken.iter().find(|(other, _)| clashes(other)) {
        loader.error(
            location,
            format!("the listener at {place} already takes this address"),
        );
        return None;
    }
    Some(Binding {
        address,
        ipv6_only: false,
        is_stream,
    })
}

fn overlap(one: SocketAddr, other: SocketAddr) -> bool {
    let same_host =
        one.ip() == other.ip() || one.ip().is_unspecified() || other.ip().is_unspecified();
    one.port() == other.port() && one.is_ipv4() == other.is_ipv4() && same_host
}

impl Service {
    pub(crate) fn name(self) -> &'static str {
        let found = SERVICES.iter().find(|(_, service)| *service == self);
        found.map_or("", |(name, _)| name)
    }

    pub(crate) fn takes(self, code: PacketCode) -> bool {
        match code {
            PacketCode::STATUS_SERVER => self != Self::Tacacs,
            PacketCode::ACCESS_REQUEST => {
                matches!(self, Self::Auth | Self::AuthAndAcct | Self::All)
            }
            PacketCode::ACCOUNTING_REQUEST => {
                matches!(self, Self::Acct | Self::AuthAndAcct | Self::All)
            }
            PacketCode::COA_REQUEST | PacketCode::DISCONNECT_REQUEST => {
                matches!(self, Self::Coa | Self::All)
            }
            _ => false,
        }
    }

    /// RFC 5997 section 3.
    pub(crate) fn status_reply(self) -> PacketCode {
        match self {
            Self::Acct => PacketCode::ACCOUNTING_RESPONSE,
            Self::Coa => PacketCode::COA_ACK,
            _ => PacketCode::ACCESS_ACCEPT,
        }
    }
}
