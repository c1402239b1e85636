//! Turns a FreeRADIUS 2.x or 3.x raddb directory into one for radgate.

mod clients;
mod entry;
pub mod findings;
mod instance;
mod listeners;
mod modules;
mod names;
mod origin;
mod output;
pub mod parse;
mod proxy;
mod reader;
mod report;
mod server;
mod sites;
mod tls;
pub mod tree;
mod unlang;
mod unread;

use std::io;
use std::path::{Path, PathBuf};

use radgate_source::{Diagnostic, Loader};

use self::findings::{Finding, Findings};
use self::instance::File;
use self::modules::Modules;
pub use self::origin::Origin;
use self::output::{Destination, MainFile};
use self::parse::Parsed;
use self::reader::Reader;
pub use self::report::{REPORT_FILE, one_line};
use self::sites::Sites;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the configuration cannot be read, so nothing was written")]
    Unreadable(Vec<Diagnostic>),
    #[error("{0} already exists, and import never overwrites anything")]
    Exists(PathBuf),
    #[error("{0} would be inside the directory that is imported, which import never changes")]
    Inside(PathBuf),
    #[error("cannot write {0}: {1}")]
    Write(PathBuf, io::Error),
}

pub struct Imported {
    /// `2.x` or `3.x`.
    pub version: &'static str,
    /// The gravest first.
    pub findings: Vec<Finding>,
}

/// Writes the whole of `to`, or nothing.
pub fn import(from: &Path, to: &Path) -> Result<Imported, Error> {
    let destination = Destination::claim(from, to)?;
    let findings = Findings::default();
    let parsed = parse::read(&Loader::new(from), &findings).map_err(Error::Unreadable)?;
    let (main_file, mut files) = convert(&parsed, &findings);
    let imported = Imported {
        version: if parsed.origin.is_version_2 {
            "2.x"
        } else {
            "3.x"
        },
        findings: findings.into_sorted(),
    };
    files.push(main_file.finish(&imported));
    files.push(report::file(&parsed.origin, &imported));
    destination.write(files)?;
    Ok(imported)
}

fn convert(parsed: &Parsed, findings: &Findings) -> (MainFile, Vec<File>) {
    let root = &parsed.root;
    let reader = Reader::new(&parsed.origin, findings);
    let modules = Modules::new(root, &reader);

    let server = server::convert(root, &reader);
    let mut sites = Sites::new(root, &reader);
    let listeners = listeners::convert(root, &sites, &reader);
    let clients = clients::convert(root, &listeners, &mut sites, &modules, &reader);
    let proxy = proxy::convert(root, &clients, &reader);
    let (mut sections, mut instances) = sites.translate(&listeners, &modules);
    instances.extend(proxy.route_accounting(&mut sections));

    let mut carried = modules.into_used();
    carried.append(&mut instances);
    let mut main_file = MainFile::default();
    main_file.add_server(&server);
    main_file.add_listeners(&listeners, sections.main_name());
    main_file.add_clients(&clients);
    main_file.add_sections(&sections);
    main_file.add_modules(&carried);
    main_file.add_proxy(&proxy);

    unread::report(root, findings);
    reader.report_variables(&parsed.variables);
    let mut files = reader.into_files();
    files.extend(carried.into_iter().flat_map(|instance| instance.files));
    (main_file, files)
}
