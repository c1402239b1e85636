//! `check --backends`: whether each server takes the service account and has the base.

use std::sync::Arc;

use radgate_pipeline::BackendCheck;

use crate::connection::Search;
use crate::directory::Directory;

/// A base with expansions is not known, so the root DSE is read in its place.
pub(crate) async fn run(directory: &Arc<Directory>, base: Option<&[u8]>, check: &BackendCheck<'_>) {
    let search = Search {
        base: String::from_utf8_lossy(base.unwrap_or_default()).into(),
        scope: ldap3::Scope::Base,
        filter: "(objectClass=*)".into(),
        attributes: vec!["1.1".into()],
        limit: 1,
        base_must_exist: base.is_some(),
    };
    for fault in directory.search_each(search).await {
        check.error(fault.to_string());
    }
}
