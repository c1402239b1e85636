//! A network whose clients are looked up: its `dynamic` table, and the client that a look-up finds.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use radgate_pipeline::Pipeline;
use radgate_radius::text::escaped;
use radgate_radius::{PairList, SharedSecret, known};
use radgate_source::{Setting, Table};

use super::clients::{Client, DynamicSettings, Role};
use crate::net::proof::radsec_secret;
use crate::net::switch::Switch;

/// Why the control list of a look-up describes no client.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum FoundClientError {
    #[error(
        "it has set no FreeRADIUS-Client-IP-Address, -IPv6-Address, -IP-Prefix or -IPv6-Prefix"
    )]
    NoAddress,
    #[error("it has found {0}, which does not hold the sender's address")]
    OtherAddress(IpNet),
    #[error("it has found {0}, which is not inside the dynamic network")]
    OutsideNetwork(IpNet),
    #[error("it has set no FreeRADIUS-Client-Secret")]
    NoSecret,
    #[error("it has named `{0}`, which is no site")]
    UnknownSite(String),
}

pub(super) fn load(setting: Setting, root: &Table) -> Option<DynamicSettings> {
    let table = setting.table()?;
    let site = table.require("site");
    let lifetime = table.duration("lifetime", Duration::from_secs(3600));
    let retry_interval = table.period("retry_interval", Duration::from_secs(1));
    let max_clients = table.integer("max_clients", 1..=262_144, 16_384) as usize;
    table.finish();
    Some(DynamicSettings {
        site: Pipeline::site_named(root, site?)?,
        lifetime: Some(lifetime).filter(|lifetime| !lifetime.is_zero()),
        retry_interval,
        max_clients,
    })
}

/// What the control list does not say is taken from the table of the `network`.
pub(crate) fn found_client(
    network: &Client,
    sender: IpAddr,
    control: &PairList,
    pipeline: &Pipeline,
) -> Result<Client, FoundClientError> {
    let found = network_in(control, sender).ok_or(FoundClientError::NoAddress)?;
    if !found.contains(&sender) {
        return Err(FoundClientError::OtherAddress(found));
    }
    if !network.network.is_some_and(|outer| outer.contains(&found)) {
        return Err(FoundClientError::OutsideNetwork(found));
    }
    let value = |id| control.value(id).filter(|value| !value.is_empty());
    let secret = value(known::DYNAMIC_CLIENT_SECRET).ok_or(FoundClientError::NoSecret)?;
    let site = match (network.site, value(known::DYNAMIC_CLIENT_VIRTUAL_SERVER)) {
        (None, Some(name)) => {
            let site = pipeline.find_site(&String::from_utf8_lossy(name));
            Some(site.ok_or_else(|| FoundClientError::UnknownSite(escaped(name)))?)
        }
        (site, _) => site,
    };
    let name = value(known::DYNAMIC_CLIENT_SHORTNAME).map_or_else(
        || sender.to_string(),
        |name| String::from_utf8_lossy(name).into(),
    );
    let require_message_authenticator = match control.integer(known::DYNAMIC_CLIENT_REQUIRE_MA) {
        Some(0) => Switch::Fixed(false),
        None | Some(2) => network.require_message_authenticator,
        Some(_) => Switch::Fixed(true),
    };
    Ok(Client {
        name: name.into(),
        network: Some(found),
        role: Role::Device,
        secret: SharedSecret::new(secret),
        // Everyone knows that one, so it is good only inside TLS.
        has_own_secret: secret != radsec_secret().expose(),
        site,
        require_message_authenticator,
        ..network.clone()
    })
}

/// Only the attributes of the sender's family count, so that one policy can serve both.
fn network_in(control: &PairList, sender: IpAddr) -> Option<IpNet> {
    let (address, prefix) = match sender {
        IpAddr::V4(_) => (
            known::DYNAMIC_CLIENT_IP_ADDRESS,
            known::DYNAMIC_CLIENT_IP_PREFIX,
        ),
        IpAddr::V6(_) => (
            known::DYNAMIC_CLIENT_IPV6_ADDRESS,
            known::DYNAMIC_CLIENT_IPV6_PREFIX,
        ),
    };
    // RFC 3162 section 2.3: a prefix may leave out the zeros at its end.
    let padded = |octets: &[u8]| {
        let octet = |index| octets.get(index).copied().unwrap_or(0);
        match sender {
            IpAddr::V4(_) => IpAddr::from(std::array::from_fn::<u8, 4, _>(octet)),
            IpAddr::V6(_) => IpAddr::from(std::array::from_fn::<u8, 16, _>(octet)),
        }
    };
    if let Some(address) = control.value(address) {
        return Some(padded(address).into());
    }
    let (&[_, length], octets) = control.value(prefix)?.split_first_chunk()?;
    Some(IpNet::new(padded(octets), length).ok()?.trunc())
}
