//! `radgate client`, which stands in for radclient.

mod connection;
mod request;
mod session;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use radgate_radius::Dictionary;
use radgate_radius::dictionary::DictionaryBuilder;
use radgate_source::{InstalledDictionaries, Loader, Source, load_dictionary};

pub(crate) use self::request::{OutgoingRequest, read_requests};
pub(crate) use self::session::{Session, Verbosity};
use super::output::print_diagnostics;

/// The built-in dictionaries, and behind them the installed ones.
pub(crate) fn usual_definitions() -> DictionaryBuilder {
    let mut builder = DictionaryBuilder::with_built_in();
    if let Some(installed) = InstalledDictionaries::find() {
        installed.add_to(&mut builder);
    }
    builder
}

/// For a directory that is not a radgate configuration, such as FreeRADIUS's.
pub(crate) fn dictionary_in(directory: &Path) -> Result<Dictionary> {
    ensure!(
        directory.is_dir(),
        "{} is not a directory",
        directory.display()
    );
    let (loader, mut builder) = (Loader::new(directory), usual_definitions());
    let path = loader.root().join("dictionary");
    if path.exists() {
        let named_at = Source::new("-d", PathBuf::new(), b"dictionary".to_vec()).at(0..10);
        load_dictionary(&loader, &path, &named_at, &mut builder);
    }
    print_diagnostics(&loader.take_diagnostics());
    ensure!(loader.error_count() == 0, "cannot load {}", path.display());
    Ok(builder.finish())
}
