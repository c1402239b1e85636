//! The directory that is being imported, and its text files other than radiusd.conf.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use radgate_source::{MAX_INCLUDE_DEPTH, Place, ReadError, decode, read_bytes};
use regex::bytes::Regex;

use super::tree::Block;

static INCLUDE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r#"^\s*(?:(?i:\$INCLUDE)(-?)\s+"?([^\s"]+)"?|include\s+"([^"]+)")\s*(?:#.*)?$"#)
});

/// FreeRADIUS's configuration directory.
pub struct Raddb {
    /// An absolute path.
    pub directory: PathBuf,
    pub is_version_2: bool,
    /// Whether a regex needs two backslashes where one is meant.
    pub(crate) doubles_backslashes: bool,
    /// Where the configuration says that it is. `directory` is often a copy from elsewhere.
    pub(crate) configured: Vec<PathBuf>,
}

impl Raddb {
    /// A path that the configuration names, moved into our directory if it lies in the configured
    /// one.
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

/// A line that reads another file, in the users file, a dictionary or an `rlm_policy` file.
pub(crate) struct Include {
    pub(crate) written: String,
    pub(crate) is_optional: bool,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum IncludeError {
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error("the includes nest too deeply")]
    TooDeep,
}

impl Include {
    pub(crate) fn read(line: &[u8]) -> Option<Self> {
        let found = INCLUDE.captures(line)?;
        let written = found.get(2).or(found.get(3))?.as_bytes();
        Some(Self {
            written: String::from_utf8_lossy(written).into_owned(),
            is_optional: found.get(1).is_some_and(|dash| !dash.is_empty()),
        })
    }

    /// A directory stands for its files.
    pub(crate) fn paths(&self, including: &Path, raddb: &Raddb) -> Vec<PathBuf> {
        let path = match including.parent() {
            Some(directory) if !self.written.starts_with('/') => directory.join(&self.written),
            _ => raddb.locate(&self.written),
        };
        let Ok(listing) = fs::read_dir(&path) else {
            let is_wanted = !self.is_optional || path.exists();
            return Vec::from_iter(is_wanted.then_some(path));
        };
        let is_leftover =
            |name: &str| name.starts_with('.') || name.ends_with('~') || name.ends_with(".bak");
        let files = listing
            .flatten()
            .filter(|entry| !is_leftover(&entry.file_name().to_string_lossy()))
            .map(|entry| entry.path())
            .filter(|path| path.is_file());
        files.collect::<BTreeSet<_>>().into_iter().collect()
    }
}

/// Every line of a file and of those that it includes, less comments. What cannot be read is
/// reported when it is copied.
pub(crate) fn visit_lines(path: &Path, raddb: &Raddb, visit: &mut dyn FnMut(&str)) {
    let (mut waiting, mut seen) = (vec![path.to_owned()], BTreeSet::new());
    while let Some(path) = waiting.pop() {
        if !seen.insert(identity(&path)) {
            continue;
        }
        for line in lines(&read_text(&path).unwrap_or_default()) {
            match Include::read(line) {
                Some(include) => waiting.extend(include.paths(&path, raddb)),
                None if matches!(line.trim_ascii_start(), [] | [b'#', ..]) => {}
                None => visit(&String::from_utf8_lossy(line)),
            }
        }
    }
}

/// `depth` is how many includes have led to the file.
pub(crate) fn read_included(path: &Path, depth: usize) -> Result<Vec<u8>, IncludeError> {
    let text = read_text(path)?;
    if depth >= MAX_INCLUDE_DEPTH {
        return Err(IncludeError::TooDeep);
    }
    Ok(text)
}

pub(crate) fn read_text(path: &Path) -> Result<Vec<u8>, ReadError> {
    Ok(decode(read_bytes(path)?)?)
}

pub(crate) fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let lines = text.split_inclusive(|byte| *byte == b'\n');
    lines.map(|line| line.strip_suffix(b"\n").unwrap_or(line))
}

pub(crate) fn place_in(path: &Path, line: u32, raddb: &Raddb) -> Place {
    let name = path.strip_prefix(&raddb.directory).unwrap_or(path);
    Place {
        file: name.to_string_lossy().into(),
        line,
        column: 1,
    }
}

/// A regex of our own over bytes, since names and passwords need not be UTF-8.
pub(crate) fn pattern(text: &str) -> Regex {
    Regex::new(&format!("(?-u){text}")).expect("the pattern is a constant")
}

pub(crate) fn identity(path: &Path) -> PathBuf {
    fs::canonicalize(path).unwrap_or_else(|_| path.into())
}
