//! `client` blocks, as `[clients.NAME]` tables.

use std::collections::BTreeMap;

use ipnet::IpNet;
use toml::{Table, Value};

use super::client_stores;
use super::listeners::Listener;
use super::modules::Modules;
use super::reader::{ADDRESS_KEYS, Reader, copy_boolean};
use super::sites::Sites;
use super::transport::Transport;
use super::tree::{Block, Setting};
use super::xlat::SECRET_CLIENT_FIELDS;
use crate::findings::Impact;
use crate::output::{ConfigTable, UniqueNames};

/// The list of the `client` blocks that are in no other block.
const DEFAULT_LIST: &str = "default";

pub(crate) struct Client {
    pub(crate) entry: ConfigTable,
    pub(crate) network: IpNet,
}

/// A `client` block that could be read.
struct ClientBlock {
    client: Client,
    /// The names of the lists that it is on.
    lists: Vec<String>,
    transports: Vec<Transport>,
}

impl ClientBlock {
    fn shares_list_with(&self, other: &Self) -> bool {
        self.lists.iter().any(|list| other.lists.contains(list))
    }
}

/// Also gives each listener its `client_list`.
pub(crate) fn convert(
    root: &Block,
    listeners: &mut [Listener],
    sites: &mut Sites,
    modules: &Modules,
    reader: &Reader,
) -> Vec<Client> {
    let outers = || [root].into_iter().chain(root.blocks("server"));
    let mut list_names = UniqueNames::default();
    list_names.allocate(DEFAULT_LIST);
    let mut by_network: BTreeMap<IpNet, Vec<usize>> = BTreeMap::new();
    let mut blocks: Vec<ClientBlock> = Vec::new();
    for list in outers().chain(outers().flat_map(|outer| outer.blocks("clients"))) {
        let takes_it = |listener: &Listener| std::ptr::eq(listener.clients, list);
        let is_taken = listeners.iter().any(takes_it);
        let mut name = DEFAULT_LIST.to_owned();
        if is_taken && !std::ptr::eq(list, root) {
            name = list_names.allocate(&list.label());
            for listener in listeners.iter_mut().filter(|listener| takes_it(listener)) {
                listener.entry.put("client_list", &*name);
            }
        }
        for block in list.blocks("client") {
            let is_used = is_taken || listeners.is_empty();
            if !is_used {
                let what = format!("no listener takes the client `{}`", block.label());
                reader.findings.not_needed(&block.place, what);
            }
            let Some(mut new) = is_used.then(|| read(block, &name, sites, reader)).flatten() else {
                block.mark_all_read();
                continue;
            };
            if !new.client.entry.table.contains_key("dynamic") {
                copy_fields(block, &mut new.client.entry, modules);
            }
            let same_network = by_network.entry(new.client.network).or_default();
            if !same_network
                .iter()
                .any(|&old| absorbs(&mut blocks[old], &new, reader))
            {
                same_network.push(blocks.len());
                blocks.push(new);
            }
        }
    }
    for position in 0..blocks.len() {
        let own = &blocks[position];
        let mut others = by_network[&own.client.network].iter();
        let has_twin =
            others.any(|&other| other != position && own.shares_list_with(&blocks[other]));
        write_access(&mut blocks[position], has_twin, listeners);
    }
    client_stores::prepare(root, sites, modules);
    let mut names = UniqueNames::default();
    let named = blocks.into_iter().map(|ClientBlock { mut client, .. }| {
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

fn read(block: &Block, list: &str, sites: &mut Sites, reader: &Reader) -> Option<ClientBlock> {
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
    if let Some(lookup) = block.first_of(&["dynamic_clients"]) {
        entry.put(
            "dynamic",
            client_stores::dynamic_table(block, lookup, sites, reader),
        );
    } else if transports != [Transport::Tls] {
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
    if let Some(site) = block.first_of(&["virtual_server"]) {
        entry.put("site", site.text());
        sites.wanted.push(site.text());
    }
    Some(ClientBlock {
        client: Client { entry, network },
        lists: vec![list.into()],
        transports: transports.into(),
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

/// Says whether `old`, which has the same network, now stands for `new` too.
fn absorbs(old: &mut ClientBlock, new: &ClientBlock, reader: &Reader) -> bool {
    let (first, entry) = (&old.client.entry, &new.client.entry);
    let shares_transport = new.transports.iter().any(|it| old.transports.contains(it));
    if shares_transport && old.shares_list_with(new) {
        let what = format!(
            "the client at {} has this address too, and stands for both",
            first.place
        );
        let is_same = |(key, value): (&String, &Value)| first.table.get(key) == Some(value);
        if entry.table.iter().all(is_same) {
            reader.findings.not_needed(&entry.place, what);
        } else {
            let instead = "their settings differ: choose one";
            reader.findings.blocking(&entry.place, what, instead);
        }
        return true;
    }
    if first.name != entry.name || first.table != entry.table {
        return false;
    }
    if old.lists == new.lists {
        old.transports.extend(&new.transports);
    } else if old.transports == new.transports {
        old.lists.extend(new.lists.iter().cloned());
    } else {
        return false;
    }
    true
}

/// Names its transports only where it would otherwise gain a listener, or clash with a twin.
fn write_access(block: &mut ClientBlock, has_twin: bool, listeners: &[Listener]) {
    let would_gain = |listener: &Listener| {
        let list = listener
            .entry
            .table
            .get("client_list")
            .and_then(Value::as_str);
        block
            .lists
            .iter()
            .any(|own| own == list.unwrap_or(DEFAULT_LIST))
            && !block.transports.contains(&listener.transport)
    };
    if has_twin || listeners.iter().any(would_gain) {
        let names: Vec<_> = block.transports.iter().map(|it| it.name()).collect();
        block.client.entry.put("transports", names);
    }
    if block.lists != [DEFAULT_LIST] {
        block.client.entry.put("client_lists", block.lists.clone());
    }
}
