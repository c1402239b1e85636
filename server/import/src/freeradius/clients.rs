//! `client` blocks, as `[clients.NAME]` tables.
//!
//! FreeRADIUS can give each listener its own clients, and each client one transport. Ours may use
//! every listener, so each that gains one is reported.

use std::collections::BTreeMap;

use ipnet::IpNet;
use toml::{Table, Value};

use super::listeners::Listener;
use super::modules::Modules;
use super::reader::{ADDRESS_KEYS, Reader, copy_boolean};
use super::sites::Sites;
use super::transport::Transport;
use super::tree::{Block, Setting};
use super::xlat::SECRET_CLIENT_FIELDS;
use crate::findings::Impact;
use crate::output::{ConfigTable, UniqueNames};

/// How many clients a finding names.
const MAX_NAMED: usize = 5;

pub(crate) struct Client {
    pub(crate) entry: ConfigTable,
    pub(crate) network: IpNet,
}

/// A `client` block that could be read.
struct ClientBlock<'a> {
    client: Client,
    /// The block that it is in.
    list: &'a Block,
    transports: &'static [Transport],
    site: Option<&'a Setting>,
}

impl ClientBlock<'_> {
    fn is_for_tls(&self) -> bool {
        self.transports == [Transport::Tls]
    }
}

pub(crate) fn convert(
    root: &Block,
    listeners: &[Listener],
    sites: &mut Sites,
    modules: &Modules,
    reader: &Reader,
) -> Vec<Client> {
    let outers = || [root].into_iter().chain(root.blocks("server"));
    let mut blocks = Vec::new();
    for list in outers().chain(outers().flat_map(|outer| outer.blocks("clients"))) {
        let is_used = listeners.is_empty()
            || listeners
                .iter()
                .any(|listener| std::ptr::eq(listener.clients, list));
        for block in list.blocks("client") {
            if !is_used {
                let what = format!("no listener takes the client `{}`", block.label());
                reader.findings.not_needed(&block.place, what);
            }
            match is_used.then(|| read(block, list, reader)).flatten() {
                Some(mut each) => {
                    copy_fields(block, &mut each.client.entry, modules);
                    blocks.push(each);
                }
                None => block.mark_all_read(),
            }
        }
    }
    // Of two at one address, the one with a secret serves for both.
    blocks.sort_by_key(ClientBlock::is_for_tls);
    let kept = one_for_each_network(&blocks, reader);
    for listener in listeners {
        report_newly_allowed(listener, &blocks, &kept, reader);
    }
    for each in &blocks {
        report_own_site(each, listeners, sites, reader);
    }
    let mut names = UniqueNames::default();
    let clients = blocks.into_iter().zip(kept).filter(|(_, is_kept)| *is_kept);
    let named = clients.map(|(ClientBlock { mut client, .. }, _)| {
        let name = names.allocate(&client.entry.name);
        if name != client.entry.name {
            let what = format!("another client has this name, so its Client-Shortname is `{name}`");
            let instead = "see to any rule that tests the old name";
            let impact = if modules.test_client_names() {
                Impact::Blocking
            } else {
                Impact::Replaced
            };
            reader
                .findings
                .add(impact, &client.entry.place, what, instead);
        }
        client.entry.name = name;
        client
    });
    named.collect()
}

fn read<'a>(block: &'a Block, list: &'a Block, reader: &Reader) -> Option<ClientBlock<'a>> {
    if let Some(dynamic) = block.first_of(&["dynamic_clients"]) {
        let instead = "list those clients, or read them from SQL with `read_clients`";
        reader.report_unsupported(Impact::LeftOut, Some(dynamic), instead);
        return None;
    }
    let network = network_of(block, reader)?;
    let name = block
        .first_of(&["shortname"])
        .map_or_else(|| block.label(), Setting::text);
    let mut entry = ConfigTable::new(name, &block.place);
    if network.prefix_len() == network.max_prefix_len() {
        entry.put("address", network.addr().to_string());
    } else {
        entry.put("address", network.to_string());
    }
    let transports: &[_] = match block.text("proto").as_deref() {
        Some("tls") => &[Transport::Tls],
        Some("tcp") => &[Transport::Tcp],
        Some("*") => &[Transport::Udp, Transport::Tcp],
        _ => &[Transport::Udp],
    };
    if transports != [Transport::Tls] {
        entry.put("secret", reader.required_secret(block)?);
    } else if let Some(secret) = block
        .first_of(&["secret"])
        .filter(|it| it.text() != "radsec")
    {
        let instead = "set the peer's to `radsec`, as it always is over TLS";
        reader.report_unsupported(Impact::LeftOut, Some(secret), instead);
    }
    copy_boolean(block, "require_message_authenticator", &mut entry);
    copy_boolean(block, "limit_proxy_state", &mut entry);
    let instead = "CoA goes to the client's own address: set its `coa_port` if that is not 3799";
    reader.report_unsupported(Impact::LeftOut, block.first_of(&["coa_server"]), instead);
    Some(ClientBlock {
        client: Client { entry, network },
        list,
        transports,
        site: block.first_of(&["virtual_server"]),
    })
}

/// The settings that `%{client:NAME}` reads.
fn copy_fields(block: &Block, entry: &mut ConfigTable, modules: &Modules) {
    let mut fields = Table::new();
    for setting in block.inner_settings() {
        let name = &*setting.name;
        if modules.read_client_field(name)
            && name != "shortname"
            && !SECRET_CLIENT_FIELDS.contains(&name)
        {
            setting.is_read.set(true);
            fields.entry(name).or_insert(setting.text().into());
        }
    }
    if !fields.is_empty() {
        entry.put("fields", fields);
    }
}

/// In the old form, the block's name is the address.
fn network_of(block: &Block, reader: &Reader) -> Option<IpNet> {
    let (key, text, place) = match block.first_of(&ADDRESS_KEYS) {
        Some(setting) => (&*setting.name, setting.text(), &setting.place),
        None => ("ipaddr", block.label(), &block.place),
    };
    let (host, length) = match text.split_once('/') {
        Some((host, length)) => (host, Some(length.to_owned())),
        None => (&*text, block.text("netmask")),
    };
    // FreeRADIUS reads 192.168/16 as 192.168.0.0/16.
    let is_short = length.is_some() && host.split('.').all(|part| part.parse::<u8>().is_ok());
    let missing = if is_short {
        3_usize.saturating_sub(host.matches('.').count())
    } else {
        0
    };
    let address = reader.address(key, &format!("{host}{}", ".0".repeat(missing)), place)?;
    let network = match length {
        Some(length) => length
            .parse()
            .ok()
            .and_then(|length| IpNet::new(address, length).ok()),
        None if address.is_unspecified() => IpNet::new(address, 0).ok(),
        None => Some(address.into()),
    };
    if network.is_none() {
        let what = "this client's prefix length cannot be read, so it is left out";
        reader
            .findings
            .left_out(place, what, "add it to radiusd.toml");
    }
    Some(network?.trunc())
}

/// Says of each whether it is kept.
fn one_for_each_network(blocks: &[ClientBlock], reader: &Reader) -> Vec<bool> {
    let mut firsts: BTreeMap<IpNet, &ConfigTable> = BTreeMap::new();
    let mut kept = Vec::new();
    for each in blocks {
        let client = &each.client;
        let first = *firsts.entry(client.network).or_insert(&client.entry);
        let is_first = std::ptr::eq(first, &client.entry);
        kept.push(is_first);
        if is_first {
            continue;
        }
        let what = format!(
            "the client at {} has this address too, and stands for both",
            first.place
        );
        let is_same = |(key, value): (&String, &Value)| first.table.get(key) == Some(value);
        if each.is_for_tls() || client.entry.table.iter().all(is_same) {
            reader.findings.not_needed(&client.entry.place, what);
        } else {
            let instead = "their settings differ: choose one";
            reader.findings.blocking(&client.entry.place, what, instead);
        }
    }
    kept
}

fn can_reach(listener: &Listener, client: &Client) -> bool {
    let (own, theirs) = (listener.address.ip(), client.network.addr());
    let is_of_family = own.is_ipv4() == theirs.is_ipv4() || (own.is_ipv6() && own.is_unspecified());
    is_of_family && (!own.is_loopback() || theirs.is_loopback() || client.network.contains(&own))
}

fn report_newly_allowed(
    listener: &Listener,
    blocks: &[ClientBlock],
    kept: &[bool],
    reader: &Reader,
) {
    let is_tls = listener.transport == Transport::Tls;
    let is_admitted = |each: &ClientBlock| {
        std::ptr::eq(each.list, listener.clients) && each.transports.contains(&listener.transport)
    };
    let admitted: Vec<_> = blocks.iter().filter(|each| is_admitted(each)).collect();
    let secret = |each: &ClientBlock| each.client.entry.table.get("secret").cloned();
    let was_covered = |new: &ClientBlock| {
        admitted.iter().any(|old| {
            old.client.network.contains(&new.client.network)
                && (is_tls || secret(old) == secret(new))
        })
    };
    let newly_allowed: Vec<_> = blocks
        .iter()
        .zip(kept)
        .filter(|(each, is_kept)| **is_kept && !is_admitted(each) && (is_tls || !each.is_for_tls()))
        .filter(|(each, _)| can_reach(listener, &each.client) && !was_covered(each))
        .map(|(each, _)| format!("`{}`", each.client.entry.name))
        .collect();
    if newly_allowed.is_empty() {
        return;
    }
    let mut names = newly_allowed[..newly_allowed.len().min(MAX_NAMED)].join(", ");
    if newly_allowed.len() > MAX_NAMED {
        names += &format!(" and {} more", newly_allowed.len() - MAX_NAMED);
    }
    let what = format!(
        "every client may use every listener, so {} now takes {names}",
        listener.address
    );
    let instead = if is_tls {
        "they need a certificate from `tls.ca`: see that only the intended peers have one"
    } else {
        "reject them by Client-Shortname at the start of this listener's site"
    };
    reader
        .findings
        .blocking(&listener.entry.place, what, instead);
}

fn report_own_site(
    block: &ClientBlock,
    listeners: &[Listener],
    sites: &mut Sites,
    reader: &Reader,
) {
    let Some(setting) = block.site else {
        return;
    };
    let site = setting.text();
    let mut reached = listeners
        .iter()
        .filter(|listener| can_reach(listener, &block.client));
    if reached.any(|listener| listener.site != site) {
        let what = format!("a listener chooses the site, so this client no longer runs `{site}`");
        let instead =
            "give it a listener with that `site`, and reject it by Client-Shortname in the others";
        reader.findings.blocking(&setting.place, what, instead);
        sites.wanted.push(site);
    }
}
