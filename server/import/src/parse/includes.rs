//! `$INCLUDE` and `$-INCLUDE`.

use std::fs;
use std::path::{Path, PathBuf};

use radgate_source::{Includes, Location, ReadError};

use super::nodes::NodeId;
use super::references::Scope;
use super::{Mistake, Parser};
use crate::findings::Weight;
use crate::tree::Value;

const PACKAGE_LEFTOVERS: [&str; 5] = [
    ".dpkg-old",
    ".dpkg-new",
    ".dpkg-dist",
    ".rpmsave",
    ".rpmnew",
];

impl Parser<'_> {
    pub(super) fn include(
        &mut self,
        includes: &mut Includes,
        block: NodeId,
        written: &Value,
        is_optional: bool,
        location: &Location,
    ) -> Result<(), Mistake> {
        let scope = Scope {
            block,
            reader: NodeId::MAX,
            location,
        };
        let written = self.resolver().expand(written, scope)?.value.text();
        let (loader, origin) = (self.loader, self.origin());
        let beside = location.source.path.parent().unwrap_or(loader.root());
        let path = origin.locate_path(&beside.join(&written));
        // The loader knows what is within reach, and a directory is the one thing that it cannot read.
        let paths = match loader.read_binary(&path) {
            Err(ReadError::Missing) if is_optional => Vec::new(),
            Err(ReadError::NotAFile) if written.ends_with('/') => self.files_in(&path, location)?,
            _ => vec![path],
        };
        for path in paths {
            includes.read(
                loader,
                &origin.locate_path(&path),
                location,
                |includes, source| {
                    self.file(includes, source, block);
                },
            );
        }
        Ok(())
    }

    /// FreeRADIUS takes them in the order that the file system gives, and we in that of their names.
    fn files_in(&self, directory: &Path, location: &Location) -> Result<Vec<PathBuf>, Mistake> {
        let listing = fs::read_dir(directory)
            .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let mut paths: Vec<_> = listing.map_err(|cause| {
            let name = self.loader.name_of(directory);
            Mistake::new(location, format!("cannot read `{name}/`: {cause}"))
        })?;
        paths.sort();
        paths.retain(|path| !path.is_dir() && self.is_read_by_freeradius(path, location));
        Ok(paths)
    }

    fn is_read_by_freeradius(&self, path: &Path, location: &Location) -> bool {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "._-".contains(letter);
        let (weight, reason, instead) = if name.starts_with('.') {
            return false;
        } else if !name.chars().all(is_plain) {
            let reason = "FreeRADIUS reads no file with such a name";
            (Weight::Needless, reason, "")
        } else if PACKAGE_LEFTOVERS.iter().any(|end| name.ends_with(end)) {
            let reason = "a package manager left it, but FreeRADIUS may have been reading it";
            let instead = "if `radiusd -XC` lists it, rename it and import again";
            (Weight::Blocking, reason, instead)
        } else {
            return true;
        };
        let what = format!("`{}` is not read: {reason}", self.loader.name_of(path));
        self.findings.add(weight, &location.place(), what, instead);
        false
    }
}
