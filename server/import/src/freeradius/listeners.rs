//! `listen` blocks, as `[[listen]]` tables.

use std::net::SocketAddr;

use toml::Value;

use super::detail_readers;
use super::reader::{ADDRESS_KEYS, Reader};
use super::sites::Sites;
use super::transport::{Transport, convert_tls};
use super::tree::Block;
use crate::findings::Impact;
use crate::output::ConfigTable;

/// About 3 MB of counters.
const MAX_COUNTED_CLIENTS: i64 = 4096;

pub(crate) struct Listener<'a> {
    /// Without its `site`.
    pub(crate) entry: ConfigTable,
    pub(crate) address: SocketAddr,
    pub(crate) transport: Transport,
    pub(crate) site: String,
    /// The block whose `client` blocks may use it.
    pub(crate) clients: &'a Block,
}

impl Listener<'_> {
    fn is_for_status(&self) -> bool {
        self.entry.table.get("type").and_then(Value::as_str) == Some("status")
    }

    /// A listener of the main site does not name it.
    pub(crate) fn into_table(mut self, main_site: &str) -> ConfigTable {
        if self.site != main_site {
            self.entry.put("site", self.site);
        }
        self.entry
    }
}

pub(crate) fn convert<'a>(
    root: &'a Block,
    sites: &Sites<'a>,
    reader: &Reader,
) -> Vec<Listener<'a>> {
    let servers = sites
        .servers
        .iter()
        .filter(|server| !std::ptr::eq(server.block, root))
        .map(|server| (server.block, &server.name));
    let spooled = detail_readers::find(root);
    let mut listeners = Vec::new();
    for (outer, site) in [(root, &sites.unnamed)].into_iter().chain(servers) {
        for block in outer.blocks("listen") {
            if spooled.iter().any(|it| std::ptr::eq(it.listen, block)) {
                block.mark_all_read();
                continue;
            }
            let site = block.text("virtual_server").unwrap_or_else(|| site.clone());
            let clients = clients_of(block, root, sites.find(&site), reader);
            match listener(block, site, clients, reader) {
                Some(listener) => add(&mut listeners, listener, reader),
                None => block.mark_all_read(),
            }
        }
    }
    for listener in without_a_block(root, &sites.unnamed, reader) {
        add(&mut listeners, listener, reader);
    }
    // So that the site of one does not become `[sections]`.
    listeners.sort_by_key(Listener::is_for_status);
    if listeners.is_empty() {
        let what = "nothing listens for RADIUS";
        reader
            .findings
            .left_out(&root.place, what, "add a `[[listen]]` table");
    }
    listeners
}

/// FreeRADIUS gives its statistics only on a listener of type `status`.
pub(crate) fn count_clients_for_status(listeners: &[Listener], server: &mut ConfigTable) {
    if listeners.iter().any(Listener::is_for_status) {
        server.put("max_counted_clients", MAX_COUNTED_CLIENTS);
    }
}

fn add<'a>(listeners: &mut Vec<Listener<'a>>, new: Listener<'a>, reader: &Reader) {
    let clashes = |old: &&Listener| {
        let (one, other) = (old.address.ip(), new.address.ip());
        (old.transport == Transport::Udp) == (new.transport == Transport::Udp)
            && old.address.port() == new.address.port()
            && one.is_ipv4() == other.is_ipv4()
            && (one == other || one.is_unspecified() || other.is_unspecified())
    };
    match listeners.iter().find(clashes) {
        Some(old) => {
            let what = format!(
                "the listener at {} also takes {}",
                old.entry.place, new.address
            );
            reader.findings.blocking(
                &new.entry.place,
                what,
                "this one is left out: give each its own address",
            );
        }
        None => listeners.push(new),
    }
}

fn clients_of<'a>(
    listen: &Block,
    root: &'a Block,
    server: Option<&'a Block>,
    reader: &Reader,
) -> &'a Block {
    if let Some(setting) = listen.first_of(&["clients"]) {
        let lists = server
            .into_iter()
            .chain([root])
            .flat_map(|outer| outer.blocks("clients"));
        match lists
            .into_iter()
            .find(|list| list.label() == setting.text())
        {
            Some(list) => return list,
            None => reader.report_unsupported(
                Impact::Blocking,
                Some(setting),
                "it names no `clients` block",
            ),
        }
    }
    server
        .filter(|server| server.block("client").is_some())
        .unwrap_or(root)
}

fn listener<'a>(
    block: &Block,
    site: String,
    clients: &'a Block,
    reader: &Reader,
) -> Option<Listener<'a>> {
    let kind = block.text("type").unwrap_or_default();
    if !matches!(
        &*kind,
        "auth" | "acct" | "auth+acct" | "coa" | "auth+acct+coa" | "status"
    ) {
        let instead = match &*kind {
            "control" => "use `radgate ctl`, with a listener of type \"admin\"",
            "detail" => "the `spool` module stores accounting and forwards it",
            "proxy" => "set `source_address` for the home servers",
            _ => "keep another server for it",
        };
        reader.findings.left_out(
            &block.place,
            format!("there is no listener of type `{kind}`"),
            instead,
        );
        return None;
    }
    let Some(given) = block.first_of(&ADDRESS_KEYS) else {
        reader.findings.left_out(
            &block.place,
            "this listener has no address",
            "add it with one",
        );
        return None;
    };
    let transport = Transport::of(block);
    let address = SocketAddr::new(
        reader.address(&given.name, &given.text(), &given.place)?,
        reader.port(block).unwrap_or(transport.usual_port(&kind)),
    );
    let mut entry = ConfigTable::new("", &block.place);
    entry.put("type", kind);
    entry.put("address", address.to_string());
    transport.write(&mut entry);
    if let Some(settings) = block.block("tls") {
        entry.put("tls", convert_tls(settings, reader));
    }
    let instead = "listen on that interface's address, or keep the others out with a firewall";
    reader.report_unsupported(Impact::Blocking, block.first_of(&["interface"]), instead);
    Some(Listener {
        entry,
        address,
        transport,
        site,
        clients,
    })
}

/// 2.x still takes `bind_address` and `port`, as 1.x had them.
fn without_a_block<'a>(root: &'a Block, site: &str, reader: &Reader) -> Vec<Listener<'a>> {
    let given = root.setting("bind_address");
    let address = given.and_then(|given| reader.address("ipaddr", &given.text(), &given.place));
    let Some(address) = address else {
        return Vec::new();
    };
    let port = reader.port(root).unwrap_or(1812);
    let listener = |(kind, port): (&str, u16)| {
        let address = SocketAddr::new(address, port);
        let mut entry = ConfigTable::new("", given.map_or(&root.place, |given| &given.place));
        entry.put("type", kind);
        entry.put("address", address.to_string());
        Listener {
            entry,
            address,
            transport: Transport::Udp,
            site: site.into(),
            clients: root,
        }
    };
    [("auth", port), ("acct", port.saturating_add(1))]
        .map(listener)
        .into()
}
