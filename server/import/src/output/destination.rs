//! Writing all of the directory or none of it.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};

use super::config::{Config, File};
use super::report::Report;
use super::{main_file, report};

#[derive(Debug, thiserror::Error)]
pub enum OutputError {
    #[error("{0} already exists, and import never overwrites anything")]
    Exists(PathBuf),
    #[error("{0} would be inside the directory that is imported, which import never changes")]
    Inside(PathBuf),
    #[error("cannot write {0}: {1}")]
    Write(PathBuf, io::Error),
}

#[derive(Debug, thiserror::Error)]
#[error("two files would be called `{0}`; rename one of the originals")]
struct NameClash(PathBuf);

pub(crate) struct Destination {
    given: PathBuf,
    /// Without symbolic links.
    path: PathBuf,
}

impl Destination {
    /// `to` must be new or empty, and outside `from`.
    pub(crate) fn new(from: &Path, to: &Path) -> Result<Self, OutputError> {
        let path = resolved(to).map_err(|cause| OutputError::Write(to.into(), cause))?;
        if fs::canonicalize(from).is_ok_and(|from| path.starts_with(from)) {
            return Err(OutputError::Inside(to.into()));
        }
        let is_empty = fs::read_dir(&path).is_ok_and(|mut entries| entries.next().is_none());
        if fs::symlink_metadata(&path).is_ok() && !is_empty {
            return Err(OutputError::Exists(to.into()));
        }
        let given = to.into();
        Ok(Self { given, path })
    }

    pub(crate) fn write(self, config: Config, report: &Report) -> Result<(), OutputError> {
        let main_file = main_file::file(&config, report);
        let mut files = config.files;
        files.extend(config.modules.into_iter().flat_map(|module| module.files));
        files.push(main_file);
        files.push(report::file(report, &files));
        self.write_and_rename(files)
            .map_err(|cause| OutputError::Write(self.given, cause))
    }

    fn write_and_rename(&self, files: Vec<File>) -> io::Result<()> {
        let parent = self.path.parent().unwrap_or(&self.path);
        fs::create_dir_all(parent)?;
        let scratch = tempfile::Builder::new()
            .prefix(".radgate-import-")
            .permissions(Permissions::from_mode(0o750))
            .tempdir_in(parent)?;
        for file in merged(files)? {
            let path = scratch.path().join(&file.path);
            fs::create_dir_all(path.parent().unwrap_or(&path))?;
            let mode = if file.is_secret { 0o600 } else { 0o644 };
            let mut written = OpenOptions::new()
                .write(true)
                .create_new(true)
                .mode(mode)
                .open(path)?;
            written.write_all(&file.content)?;
            written.sync_all()?;
        }
        // This fails if anything has been put there meanwhile.
        fs::rename(scratch.path(), &self.path)?;
        drop(scratch.keep());
        Ok(())
    }
}

/// Follows the links in as much of the path as exists.
fn resolved(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    match (fs::canonicalize(&path), path.parent(), path.file_name()) {
        (Err(cause), Some(parent), Some(name)) if cause.kind() == io::ErrorKind::NotFound => {
            Ok(resolved(parent)?.join(name))
        }
        (result, ..) => result,
    }
}

/// Several parts may bring the same file, such as a certificate.
fn merged(files: Vec<File>) -> io::Result<Vec<File>> {
    let mut by_path: BTreeMap<PathBuf, File> = BTreeMap::new();
    for file in files {
        let is_inside = file
            .path
            .components()
            .all(|part| matches!(part, Component::Normal(_)));
        match by_path.get_mut(&file.path) {
            Some(same) if same.content == file.content => same.is_secret |= file.is_secret,
            None if is_inside => drop(by_path.insert(file.path.clone(), file)),
            _ => return Err(io::Error::other(NameClash(file.path))),
        }
    }
    Ok(by_path.into_values().collect())
}
