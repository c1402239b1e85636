//! The keys that say which database an instance uses.

use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use radgate_pipeline::Build;
use radgate_pipeline::text::{Diagnostic, Setting, Table};

use super::{Database, Target};

/// Connections outlive a reload that leaves their settings as they were.
#[derive(Default)]
struct Databases(Mutex<HashMap<(String, u64, Duration), Weak<Database>>>);

/// After a mistake in the URL it gives the default, so that the other keys are still checked.
pub(crate) fn find_database(table: &Table, build: &Build) -> Arc<Database> {
    let connections = table.integer("connections", 1..=1024, 8);
    let timeout = table.period("timeout", Duration::from_secs(5));
    let given = table
        .get("url")
        .and_then(|setting| read_url(setting, build));
    let (url, target) = given.unwrap_or_else(|| {
        let path = build.state_dir.join("radgate.db");
        (path.display().to_string(), Target::Sqlite(path))
    });
    let databases = build.services.get::<Databases>();
    let mut databases = databases.0.lock();
    databases.retain(|_, database| database.strong_count() > 0);
    let known = databases.entry((url, connections, timeout)).or_default();
    known.upgrade().unwrap_or_else(|| {
        let database = Arc::new(Database::new(target, connections as usize, timeout));
        *known = Arc::downgrade(&database);
        database
    })
}

fn read_url(setting: Setting, build: &Build) -> Option<(String, Target)> {
    let url = match setting.as_str() {
        Some(url) if !url.contains('@') && !url.contains("password") => url.to_owned(),
        _ => String::from_utf8_lossy(&setting.secret()?).into_owned(),
    };
    match Target::parse(url.trim(), build.loader.root()) {
        Ok(target) => Some((url, target)),
        Err(mistake) => {
            let error = Diagnostic::error(&setting.location(), mistake);
            build.loader.report(error.hiding_if(true));
            None
        }
    }
}
