use std::net::SocketAddr;

use radgate_pipeline::text::{Diagnostic, Place, Table};
use radgate_pipeline::{Pipeline, SiteId};
use radgate_radius::PacketCode;

/// One `[[listen]]` table.
#[derive(Clone)]
pub(crate) struct Listen {
    pub(crate) binding: Binding,
    pub(crate) service: Service,
    pub(crate) site: SiteId,
    pub(crate) place: Place,
}

/// What makes a socket. While this stays the same, a reload keeps the socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Binding {
    pub(crate) address: SocketAddr,
    pub(crate) ipv6_only: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Service {
    Auth,
    Acct,
    AuthAndAcct,
    Coa,
}

const SERVICES: [(&str, Service); 4] = [
    ("auth", Service::Auth),
    ("acct", Service::Acct),
    ("auth+acct", Service::AuthAndAcct),
    ("coa", Service::Coa),
];

impl Listen {
    pub(super) fn load_all(root: &Table) -> Vec<Self> {
        let mut listeners: Vec<Self> = Vec::new();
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
            listeners.extend(Self::load(&table, root, &listeners));
            table.finish();
        }
        let ipv4_ports: Vec<_> = (listeners.iter().map(|listener| listener.binding.address))
            .filter_map(|address| address.is_ipv4().then_some(address.port()))
            .collect();
        for Binding { address, ipv6_only } in
            listeners.iter_mut().map(|listener| &mut listener.binding)
        {
            *ipv6_only = address.is_ipv6()
                && address.ip().is_unspecified()
                && ipv4_ports.contains(&address.port());
        }
        listeners
    }

    fn load(table: &Table, root: &Table, earlier: &[Self]) -> Option<Self> {
        let service = table.choice("type", &SERVICES);
        table.choice("transport", &[("udp", ())]);
        let site = table
            .get("site")
            .and_then(|name| Pipeline::site_named(root, name));
        let setting = table.require("address")?;
        let Ok(address) = setting.string()?.trim().parse::<SocketAddr>() else {
            setting.error(r#"`address` must be an IP address and a port, such as "0.0.0.0:1812" or "[::]:1812""#);
            return None;
        };
        if let Some(other) = earlier
            .iter()
            .find(|other| overlap(other.binding.address, address))
        {
            setting.error(format!(
                "the listener at {} already takes this address",
                other.place
            ));
            return None;
        }
        Some(Self {
            binding: Binding {
                address,
                ipv6_only: false,
            },
            service,
            site: site.unwrap_or_default(),
            place: setting.location().place(),
        })
    }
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
            PacketCode::STATUS_SERVER => true,
            PacketCode::ACCESS_REQUEST => matches!(self, Self::Auth | Self::AuthAndAcct),
            PacketCode::ACCOUNTING_REQUEST => matches!(self, Self::Acct | Self::AuthAndAcct),
            PacketCode::COA_REQUEST | PacketCode::DISCONNECT_REQUEST => self == Self::Coa,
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
