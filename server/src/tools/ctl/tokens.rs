//! The file in which `login` keeps a token for each server.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

const VERSION: u32 = 1;
const NAME: &str = "tokens.json";

pub(super) struct TokenFile {
    directory: PathBuf,
    content: Content,
}

#[derive(Serialize, Deserialize)]
struct Content {
    version: u32,
    /// By URL, so that a token goes only to the server that issued it.
    #[serde(default)]
    tokens: BTreeMap<String, String>,
}

impl TokenFile {
    pub(super) fn open() -> Result<Self> {
        let given = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
        let state = given
            .filter(|path| path.is_absolute())
            .or_else(|| Some(std::env::home_dir()?.join(".local/state")))
            .context("there is no home directory to keep a token in; set RADGATE_TOKEN")?;
        let directory = state.join("radgate");
        let path = directory.join(NAME);
        let content = match fs::read(&path) {
            // The parser's message could quote a token.
            Ok(text) => serde_json::from_slice(&text)
                .ok()
                .with_context(|| format!("{} is damaged; delete it", path.display()))?,
            Err(error) if error.kind() == ErrorKind::NotFound => Content {
                version: VERSION,
                tokens: BTreeMap::new(),
            },
            Err(error) => return Err(error).context(format!("cannot read {}", path.display())),
        };
        ensure!(
            content.version == VERSION,
            "{} is from a newer radgate",
            path.display()
        );
        Ok(Self { directory, content })
    }

    pub(super) fn get(&self, url: &str) -> Option<String> {
        self.content.tokens.get(url).cloned()
    }

    /// `None` forgets the server's token.
    pub(super) fn set(mut self, url: &str, token: Option<&str>) -> Result<()> {
        match token {
            Some(token) => self.content.tokens.insert(url.into(), token.into()),
            None => self.content.tokens.remove(url),
        };
        let path = self.directory.join(NAME);
        let write = || -> Result<()> {
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(&self.directory)?;
            // Its mode is 0600 from the start.
            let mut draft = NamedTempFile::new_in(&self.directory)?;
            writeln!(draft, "{}", serde_json::to_string_pretty(&self.content)?)?;
            draft.as_file().sync_all()?;
            draft.persist(&path)?;
            Ok(())
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}
