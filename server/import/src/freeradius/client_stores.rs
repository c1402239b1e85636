//! The clients that no `client` block lists: dynamic ones, and the rows of the `nas` table.

use toml::Table;

use super::modules::Modules;
use super::reader::Reader;
use super::sites::Sites;
use super::tree::{Block, Setting};
use crate::findings::Impact;

/// The longest duration that radgate takes is ten years.
const MAX_LIFETIME: i64 = 3650 * 86_400;

/// The `dynamic` table for a `client` block whose `dynamic_clients` is `lookup`.
pub(super) fn dynamic_table(
    block: &Block,
    lookup: &Setting,
    sites: &mut Sites,
    reader: &Reader,
) -> Table {
    sites.wanted.push(lookup.text());
    let lifetime = reader.number(block.first_of(&["lifetime"]), 0..=MAX_LIFETIME);
    // Each client brings its own secret, and radgate has its own bounds on the look-ups.
    block.ignore(&["secret", "rate_limit"]);
    let instead = "write a `[clients.NAME]` table for each of its files";
    reader.report_unsupported(Impact::LeftOut, block.first_of(&["directory"]), instead);
    reader.findings.replaced(
        &lookup.place,
        "a dynamic client needs no Shortname, may have an empty Virtual-Server, has this block's \
         Message-Authenticator settings unless the look-up sets its own, and is forgotten at a reload",
        "see that the look-up gives `ok` only for the devices that may ask",
    );
    Table::from_iter([
        ("site".into(), lookup.text().into()),
        (
            "lifetime".into(),
            format!("{}s", lifetime.unwrap_or(0)).into(),
        ),
    ])
}

/// Keeps each `sql` instance that reads clients, although no section may call it. Where a client's
/// site is known only at run time, every virtual server that could be meant is imported.
pub(super) fn prepare(root: &Block, sites: &mut Sites, modules: &Modules) {
    let mut any_site_may_be_named = names_a_site_at_run_time(root);
    for sql in root.module_blocks().filter(|block| block.name == "sql") {
        let is_switch = |it: &Setting| matches!(&*it.name, "read_clients" | "readclients");
        if sql.inner_settings().any(|it| is_switch(it) && it.is_on()) {
            modules.instance(&sql.label());
            any_site_may_be_named = true;
        }
    }
    if any_site_may_be_named {
        // One with a `listen` block is imported with its listener, or serves something else.
        let servers = sites.servers.iter();
        let without_listener = servers.filter(|it| it.block.inner_named("listen").next().is_none());
        let names: Vec<_> = without_listener.map(|it| it.name.clone()).collect();
        sites.wanted.extend(names);
        sites.main_may_be_named = true;
    }
}

fn names_a_site_at_run_time(block: &Block) -> bool {
    let is_the_attribute = |it: &Setting| {
        it.name
            .to_lowercase()
            .ends_with("freeradius-client-virtual-server")
    };
    block.inner_settings().any(is_the_attribute)
        || block.inner_blocks().any(names_a_site_at_run_time)
}
