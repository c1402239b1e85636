//! `client` blocks, as `[clients.NAME]` tables.
//!
//! FreeRADIUS can give each listener its own clients, and each client one transport. Ours may use
//! every listener, so each that gains one is reported.

use std::collections::BTreeMap;

use ipnet::IpNet;
use toml::{Table, Value};

use crate::entry::Entry;
use crate::findings::Weight;
use crate::listeners::{Listener, Transport};
use crate::modules::Modules;
use crate::names::Names;
use crate::reader::{ADDRESS_KEYS, Reader};
use crate::sites::Sites;
use crate::tree::{Block, Setting};

/// How many clients a finding names.
const MOST_NAMED: usize = 5;
/// Traces show a client's `fields`, so these never become one.
pub(crate) const SECRET_FIELDS: [&str; 2] = ["secret", "password"];

pub(crate) struct Client {
    pub(crate) entry: Entry,
    pub(crate) network: IpNet,
}

/// A `client` block that could be read.
struct Written<'a> {
    client: Client,
    /// The block that it is in.
    list: &'a Block,
    transports: &'static [Transport],
    site: Option<&'a Setting>,
}

impl Written<'_> {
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
    let mut written = Vec::new();
    for list in outers().chain(outers().flat_map(|outer| outer.blocks("clients"))) {
        let is_used = listeners.is_empty()
            || listeners
                .iter()
                .any(|listener| std::ptr::eq(listener.clients, list));
        for block in list.blocks("client") {
            if !is_used {
                let what = format!("no listener takes the client `{}`", block.label());
                reader.findings.needless(&block.place, what);
            }
            match is_used.then(|| read(block, list, reader)).flatten() {
                Some(mut each) => {
                    copy_fields(block, &mut each.client.entry, modules);
                    written.push(each);
                }
                None => block.mark_all_read(),
            }
        }
    }
    // Of two at one address, the one with a secret serves for both.
    written.sort_by_key(Written::is_for_tls);
    let kept = one_for_each_network(&written, reader);
    for listener in listeners {
        report_gains(listener, &written, &kept, reader);
    }
    for each in &written {
        report_own_site(each, listeners, sites, reader);
    }
    let mut names = Names::default();
    let clients = written
        .into_iter()
        .zip(kept)
        .filter(|(_, is_kept)| *is_kept);
    let named = clients.map(|(Written { mut client, .. }, _)| {
        let name = names.claim(&client.entry.name);
        if name != client.entry.name {
            let what = format!("another client has this name, so its Client-Shortname is `{name}`");
            let instead = "see to any rule that tests the old name";
            let weight = if modules.test_client_names() {
                Weight::Blocking
            } else {
                Weight::Replaced
            };
            reader
                .findings
                .add(weight, &client.entry.place, what, instead);
        }
        client.entry.name = name;
        client
    });
    named.collect()
}

fn read<'a>(block: &'a Block, list: &'a Block, reader: &Reader) -> Option<Written<'a>> {
    if let Some(dynamic) = block.any(&["dynamic_clients"]) {
        let instead = "list those clients, or read them from SQL with `read_clients`";
        reader
            .findings
            .lacks(Weight::LeftOut, Some(dynamic), instead);
        return None;
    }
    let network = network_of(block, reader)?;
    let name = block
        .any(&["shortname"])
        .map_or_else(|| block.label(), Setting::text);
    let mut entry = Entry::new(name, &block.place);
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
    } else if let Some(secret) = block.any(&["secret"]).filter(|it| it.text() != "radsec") {
        let instead = "set the peer's to `radsec`, as it always is over TLS";
        reader
            .findings
            .lacks(Weight::LeftOut, Some(secret), instead);
    }
    entry.copy_switch(block, "require_message_authenticator");
    entry.copy_switch(block, "limit_proxy_state");
    let instead = "CoA goes to the client's own address: set its `coa_port` if that is not 3799";
    reader
        .findings
        .lacks(Weight::LeftOut, block.any(&["coa_server"]), instead);
    Some(Written {
        client: Client { entry, network },
        list,
        transports,
        site: block.any(&["virtual_server"]),
    })
}

/// The settings that `%{client:NAME}` reads.
fn copy_fields(block: &Block, entry: &mut Entry, modules: &Modules) {
    let mut fields = Table::new();
    for setting in block.inner_settings() {
        let name = &*setting.name;
        if modules.read_client_field(name) && name != "shortname" && !SECRET_FIELDS.contains(&name)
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
    let (key, text, place) = match block.any(&ADDRESS_KEYS) {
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
fn one_for_each_network(written: &[Written], reader: &Reader) -> Vec<bool> {
    let mut firsts: BTreeMap<IpNet, &Entry> = BTreeMap::new();
    let mut kept = Vec::new();
    for each in written {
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
            reader.findings.needless(&client.entry.place, what);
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

fn report_gains(listener: &Listener, written: &[Written], kept: &[bool], reader: &Reader) {
    let is_tls = listener.transport == Transport::Tls;
    let is_admitted = |each: &Written| {
        std::ptr::eq(each.list, listener.clients) && each.transports.contains(&listener.transport)
    };
    let admitted: Vec<_> = written.iter().filter(|each| is_admitted(each)).collect();
    let secret = |each: &Written| each.client.entry.table.get("secret").cloned();
    let was_covered = |new: &Written| {
        admitted.iter().any(|old| {
            old.client.network.contains(&new.client.network)
                && (is_tls || secret(old) == secret(new))
        })
    };
    let gainers: Vec<_> = written
        .iter()
        .zip(kept)
        .filter(|(each, is_kept)| **is_kept && !is_admitted(each) && (is_tls || !each.is_for_tls()))
        .filter(|(each, _)| can_reach(listener, &each.client) && !was_covered(each))
        .map(|(each, _)| format!("`{}`", each.client.entry.name))
        .collect();
    if gainers.is_empty() {
        return;
    }
    let mut names = gainers[..gainers.len().min(MOST_NAMED)].join(", ");
    if gainers.len() > MOST_NAMED {
        names += &format!(" and {} more", gainers.len() - MOST_NAMED);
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

fn report_own_site(written: &Written, listeners: &[Listener], sites: &mut Sites, reader: &Reader) {
    let Some(setting) = written.site else {
        return;
    };
    let site = setting.text();
    let mut reached = listeners
        .iter()
        .filter(|listener| can_reach(listener, &written.client));
    if reached.any(|listener| listener.site != site) {
        let what = format!("a listener chooses the site, so this client no longer runs `{site}`");
        let instead =
            "give it a listener with that `site`, and reject it by Client-Shortname in the others";
        reader.findings.blocking(&setting.place, what, instead);
        sites.wanted.push(site);
    }
}
