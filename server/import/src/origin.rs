//! The directory that is being imported.

use std::fs;
use std::path::{Path, PathBuf};

use crate::tree::Block;

pub struct Origin {
    /// An absolute path.
    pub directory: PathBuf,
    pub is_version_2: bool,
    /// Whether a regex needs two backslashes where one is meant.
    pub(crate) doubles_backslashes: bool,
    /// Where the configuration says that it is. `directory` is often a copy from elsewhere.
    pub(crate) configured: Vec<PathBuf>,
}

impl Origin {
    /// A path that the configuration names, moved into our directory if it lies in the configured one.
    pub fn locate(&self, written: &str) -> PathBuf {
        self.locate_path(&self.directory.join(written))
    }

    pub(crate) fn locate_path(&self, path: &Path) -> PathBuf {
        let path = self.moved(path).unwrap_or_else(|| path.to_owned());
        // In a copy, a link with a full path still leads to the original.
        let target = fs::read_link(&path).ok();
        target
            .and_then(|target| self.moved(&target))
            .unwrap_or(path)
    }

    fn moved(&self, path: &Path) -> Option<PathBuf> {
        if path.starts_with(&self.directory) {
            return None;
        }
        let rests = self
            .configured
            .iter()
            .filter_map(|home| path.strip_prefix(home).ok());
        let shortest = rests.min_by_key(|rest| rest.as_os_str().len())?;
        Some(self.directory.join(shortest))
    }
}

/// No file states its version, so this goes by what only one of the two has.
pub(crate) fn looks_like_version_2(directory: &Path, root: &Block) -> bool {
    let has_file = |names: &[&str]| names.iter().any(|name| directory.join(name).exists());
    let has_item = |names: &[&str]| root.items.iter().any(|item| names.contains(&item.name()));
    if has_file(&["mods-enabled", "mods-config"]) || has_item(&["modconfdir", "correct_escapes"]) {
        return false;
    }
    let mut modules = root.module_blocks();
    has_file(&["modules", "eap.conf", "policy.conf", "acct_users"])
        || has_item(&["authorize", "bind_address"])
        || modules.any(|module| matches!(&*module.name, "policy" | "acct_unique"))
}
