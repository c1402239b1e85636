use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use tempfile::NamedTempFile;

/// A file that appears whole or not at all.
pub struct NewFile {
    pub name: String,
    pub contents: Vec<u8>,
    mode: u32,
}

impl NewFile {
    pub(super) fn public(name: impl Into<String>, contents: Vec<u8>) -> Self {
        Self {
            name: name.into(),
            contents,
            mode: 0o644,
        }
    }

    pub(super) fn private(name: impl Into<String>, contents: Vec<u8>) -> Self {
        Self {
            mode: 0o600,
            ..Self::public(name, contents)
        }
    }

    /// Fails if there is a file already.
    pub fn create_at(&self, path: &Path) -> io::Result<()> {
        let draft = self.draft(path)?;
        draft
            .as_file()
            .set_permissions(Permissions::from_mode(self.mode))?;
        draft.persist_noclobber(path)?;
        File::open(directory_of(path))?.sync_all()
    }

    /// Keeps the owner and mode of the file that it replaces, so that the server can still read it.
    pub(super) fn replace_at(&self, path: &Path) -> io::Result<()> {
        let Ok(path) = fs::canonicalize(path) else {
            return self.create_at(path);
        };
        let old = fs::metadata(&path)?;
        let draft = self.draft(&path)?;
        fchown(draft.as_file(), Some(old.uid()), Some(old.gid()))?;
        draft.as_file().set_permissions(old.permissions())?;
        draft.persist(&path)?;
        File::open(directory_of(&path))?.sync_all()
    }

    fn draft(&self, path: &Path) -> io::Result<NamedTempFile> {
        fs::create_dir_all(directory_of(path))?;
        let mut draft = NamedTempFile::new_in(directory_of(path))?;
        draft.write_all(&self.contents)?;
        draft.as_file().sync_all()?;
        Ok(draft)
    }
}

fn directory_of(path: &Path) -> &Path {
    let parent = path
        .parent()
        .filter(|parent| !parent.as_os_str().is_empty());
    parent.unwrap_or(Path::new("."))
}
