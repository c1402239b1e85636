//! What the modules that use a database, a directory or a web service have in common.

use std::error::Error;
use std::net::IpAddr;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use radgate_source::{Setting, Table};

/// The backends that some configuration uses. As one of the [`crate::Services`], it lets instances
/// with equal settings share their connections, across a reload too.
pub struct InUse<T>(Mutex<Vec<Weak<T>>>);

/// The contents of the files that a client's `tls` table names.
#[derive(PartialEq)]
pub struct TlsFiles {
    pub ca: Option<Vec<u8>>,
    /// Our certificate and its key.
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
}

impl<T> Default for InUse<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> InUse<T> {
    pub fn find(&self, is_wanted: impl Fn(&T) -> bool) -> Option<Arc<T>> {
        let known = self.0.lock();
        let mut in_use = known.iter().filter_map(Weak::upgrade);
        in_use.find(|backend| is_wanted(backend))
    }

    pub fn add(&self, backend: T) -> Arc<T> {
        let backend = Arc::new(backend);
        let mut known = self.0.lock();
        known.retain(|other| other.strong_count() > 0);
        known.push(Arc::downgrade(&backend));
        backend
    }
}

impl TlsFiles {
    /// Finishes the table.
    pub fn load(tls: &Table) -> Self {
        let ca = tls.get("ca").and_then(Setting::file);
        let mut identity = None;
        if tls.get("certificate").or(tls.get("key")).is_some() {
            let certificate = tls.require("certificate").and_then(Setting::file);
            let key = tls.require("key").and_then(Setting::secret_file);
            identity = certificate.zip(key);
        }
        tls.finish();
        Self { ca, identity }
    }
}

/// Whether the host of a URL is this machine.
pub fn is_loopback_host(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host == "localhost" || address.is_ok_and(|address| address.is_loopback())
}

/// The innermost error, where those around it only say that a request failed.
pub fn root_cause(mut error: &dyn Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}
