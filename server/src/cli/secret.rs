//! The shared secret of a command that acts as a client.

use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use radgate_radius::SharedSecret;

/// The one that is given, else the file's less its final line ends, else $RADGATE_SECRET.
pub(super) fn find(given: Option<&str>, file: Option<&Path>) -> Result<Option<SharedSecret>> {
    let octets = if let Some(secret) = given {
        secret.into()
    } else if let Some(path) = file {
        let mut content = std::fs::read(path)
            .with_context(|| format!("cannot read the secret from {}", path.display()))?;
        while let Some(b'\r' | b'\n') = content.last() {
            content.pop();
        }
        content
    } else if let Some(secret) = std::env::var_os("RADGATE_SECRET") {
        secret.into_vec()
    } else {
        return Ok(None);
    };
    ensure!(!octets.is_empty(), "the shared secret is empty");
    Ok(Some(SharedSecret::new(&octets)))
}
