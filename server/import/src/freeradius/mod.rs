//! Imports a FreeRADIUS 2.x or 3.x raddb directory.
//!
//! `parse` reads it into a `tree`. Each converter takes its settings from the tree, which marks
//! them as read, and at the end `unread` reports the rest, by what
//! `known_keys` says of each. `modules` uses `xlat`, `unlang` uses
//! both, and `sites`, `listeners`, `clients` and `realms` build on those in that order.

mod authorities;
mod client_stores;
mod clients;
mod detail_readers;
mod direct_routes;
mod home_servers;
mod known_keys;
mod landmarks;
mod listeners;
mod modules;
pub mod parse;
mod raddb;
mod rare_differences;
mod reader;
mod realms;
mod server;
mod sites;
mod transport;
pub mod tree;
mod unlang;
mod unread;
mod xlat;

use std::path::Path;

use radgate_source::{Diagnostic, Loader};

use self::modules::{Modules, certificate_checks};
use self::parse::Parsed;
pub use self::raddb::Raddb;
use self::reader::Reader;
use self::sites::Sites;
use crate::findings::Findings;
use crate::output::{Config, Report};

/// The errors are those that FreeRADIUS would not start with.
pub(crate) fn import(directory: &Path) -> Result<(Config, Report), Vec<Diagnostic>> {
    let findings = Findings::default();
    let parsed = parse::read(&Loader::new(directory), &findings)?;
    let config = convert(&parsed, &findings);
    let in_copies = findings.places_in_copies();
    let findings = findings.into_sorted();
    let report = Report {
        source: if parsed.raddb.is_version_2 {
            "FreeRADIUS 2.x"
        } else {
            "FreeRADIUS 3.x"
        },
        directory: parsed.raddb.directory,
        landmarks: landmarks::of_findings(&findings, &parsed.root, in_copies),
        findings,
    };
    Ok((config, report))
}

fn convert(parsed: &Parsed, findings: &Findings) -> Config {
    let root = &parsed.root;
    let reader = Reader::new(parsed, findings);
    let modules = Modules::new(root, &reader);

    rare_differences::report(root, &modules, findings);
    let mut server = server::convert(root, &reader);
    if let Some(copy) = &modules.installed_copy {
        server.put("installed_dictionaries", copy.as_str());
    }
    let mut sites = Sites::new(root, &reader);
    let spooled = detail_readers::find(root).into_iter();
    sites.wanted.extend(spooled.map(|reader| reader.site));
    let mut listeners = listeners::convert(root, &sites, &reader);
    let clients = clients::convert(root, &mut listeners, &mut sites, &modules, &reader);
    let proxy = realms::convert(root, &clients, &reader);
    sites.wanted.extend(proxy.sites());
    listeners::count_clients_for_status(&listeners, &mut server);
    let listener_sites = listeners.iter().map(|listener| listener.site.clone());
    let (mut sections, mut policies) = sites.translate(listener_sites.collect(), &modules);
    policies.extend(proxy.route_accounting(&mut sections));
    let mut modules = modules.into_used();
    policies.extend(certificate_checks::list_in_site(&modules, &mut sections));
    modules.append(&mut policies);

    unread::report(root, findings);
    reader.report_variables();
    let main_site = sections.main_name();
    Config {
        server: server.table,
        listeners: listeners
            .into_iter()
            .map(|listener| listener.into_table(main_site))
            .collect(),
        clients: clients.into_iter().map(|client| client.entry).collect(),
        sections,
        modules,
        realms: proxy.realms,
        pools: proxy.pools,
        home_servers: proxy.home_servers,
        files: reader.into_files(),
    }
}
