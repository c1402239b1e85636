//! The file with the key for stored secrets. It is read at each use, so a copy that is put in place
//! counts at once.

use std::path::{Path, PathBuf};

use radgate_password::sealed::{KeyError, SealingKey};
use radgate_source::{ReadError, Table};

use crate::error::{Error, Result};

const DEFAULT_FILE: &str = "secrets.key";

#[derive(Clone, PartialEq)]
pub(crate) struct KeyFile {
    path: PathBuf,
    /// One that the admin has named is shared, and a new key in its place would split the servers.
    may_be_created: bool,
}

impl KeyFile {
    /// The default file is not looked at: it may not exist yet, and only the server may read it.
    pub(crate) fn load(table: &Table, state_dir: &Path) -> Self {
        let given = table.get("key_file");
        if let Some(setting) = given
            && let Some(text) = setting.secret_file()
            && let Err(cause) = SealingKey::parse(&text)
        {
            setting.error(format!("`key_file` cannot be used: {cause}"));
        }
        let path = given.and_then(|setting| setting.path());
        Self {
            may_be_created: path.is_none(),
            path: path.unwrap_or_else(|| state_dir.join(DEFAULT_FILE)),
        }
    }

    pub(crate) fn read(&self) -> Result<SealingKey> {
        SealingKey::read(&self.path).map_err(|cause| self.error(cause))
    }

    /// Only for a database that has nothing sealed, and while no other writer has its turn.
    pub(crate) fn read_or_create(&self) -> Result<SealingKey> {
        match SealingKey::read(&self.path) {
            Err(KeyError::Unreadable(ReadError::Missing)) if self.may_be_created => {
                let key = SealingKey::create(&self.path).map_err(|cause| self.error(cause))?;
                log::warn!(
                    "Made {}, the key for stored secrets. Back it up, and copy it to every server \
                     that shares the admin database",
                    self.path.display()
                );
                Ok(key)
            }
            other => other.map_err(|cause| self.error(cause)),
        }
    }

    pub(crate) fn error(&self, cause: KeyError) -> Error {
        let path = self.path.clone();
        Error::Key { path, cause }
    }
}
