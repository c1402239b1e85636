//! Text files that include others, and where their copies go.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use radgate_source::{MAX_INCLUDE_DEPTH, Place, ReadError, decode, read_bytes};
use regex::bytes::Regex;

use super::draft::Draft;
use crate::Origin;
use crate::findings::Weight;
use crate::instance::File;
use crate::names::{plain_name, unused_name};

static INCLUDE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r#"^\s*(?:(?i:\$INCLUDE)(-?)\s+"?([^\s"]+)"?|include\s+"([^"]+)")\s*(?:#.*)?$"#)
});

/// A line that reads another file, in the users file, a dictionary or an `rlm_policy` file.
pub(super) struct Include {
    pub(super) written: String,
    pub(super) is_optional: bool,
}

/// Copies a file and those that it names. The latter go into one directory beside it.
pub(super) struct Copies<'a, 'b> {
    pub(super) draft: &'a mut Draft<'b>,
    top: String,
    /// Each source, and the path of its copy.
    made: Vec<(PathBuf, String)>,
    depth: usize,
}

/// Makes the text of a copy from the source's path and text.
pub(super) type Rewrite<'a> = &'a dyn Fn(&mut Copies, &Path, &[u8]) -> Vec<u8>;

impl Include {
    pub(super) fn read(line: &[u8]) -> Option<Self> {
        let found = INCLUDE.captures(line)?;
        let written = found.get(2).or(found.get(3))?.as_bytes();
        Some(Self {
            written: String::from_utf8_lossy(written).into_owned(),
            is_optional: found.get(1).is_some_and(|dash| !dash.is_empty()),
        })
    }

    /// A directory stands for its files.
    pub(super) fn paths(&self, including: &Path, origin: &Origin) -> Vec<PathBuf> {
        let path = match including.parent() {
            Some(directory) if !self.written.starts_with('/') => directory.join(&self.written),
            _ => origin.locate(&self.written),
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

impl<'a, 'b> Copies<'a, 'b> {
    pub(super) fn make(
        draft: &'a mut Draft<'b>,
        source: &Path,
        named_at: &Place,
        target: &str,
        rewrite: Rewrite,
    ) {
        let mut copies = Self {
            draft,
            top: target.into(),
            made: Vec::new(),
            depth: 0,
        };
        copies.copy(source, named_at, target.into(), rewrite);
    }

    /// Gives the path by which the file that is being rewritten finds the copy.
    pub(super) fn include(&mut self, source: &Path, named_at: &Place, rewrite: Rewrite) -> String {
        let identity = identity(source);
        let earlier = self.made.iter().find(|(made, _)| *made == identity);
        let target = match earlier {
            Some((_, target)) => target.clone(),
            None => {
                let target = self.free_name(source);
                self.copy(source, named_at, target.clone(), rewrite);
                target
            }
        };
        let beside_top = self.top.rfind('/').map_or(0, |slash| slash + 1);
        let from_top = &target[beside_top..];
        match (self.depth, from_top.split_once('/')) {
            (1, _) => from_top.into(),
            (_, Some((_, name))) => name.into(),
            (_, None) => format!("../{from_top}"),
        }
    }

    fn free_name(&self, source: &Path) -> String {
        let name = plain_name(&source.file_name().unwrap_or_default().to_string_lossy());
        let is_taken = |target: &str| self.made.iter().any(|(_, taken)| taken == target);
        unused_name(&format!("{}.d/{name}", self.top), is_taken)
    }

    fn copy(&mut self, source: &Path, named_at: &Place, target: String, rewrite: Rewrite) {
        self.made.push((identity(source), target.clone()));
        let cause = match read_text(source) {
            Ok(_) if self.depth >= MAX_INCLUDE_DEPTH => "the includes nest too deeply".into(),
            Ok(text) => {
                self.depth += 1;
                let content = rewrite(self, source, &text);
                self.depth -= 1;
                return self.add_file(target, content);
            }
            Err(error) => error.to_string(),
        };
        let what = format!("cannot read {}: {cause}", source.display());
        let instead = format!("import again once it can be read, or write {target}");
        self.draft.report(Weight::Blocking, named_at, what, instead);
        self.add_file(target, Vec::new());
    }

    fn add_file(&mut self, path: String, content: Vec<u8>) {
        self.draft.files.push(File {
            path: path.into(),
            content,
            // Any of these files may hold a password.
            is_secret: true,
        });
    }
}

/// Every line of a file and of those that it includes, less comments. What cannot be read is
/// reported when it is copied.
pub(super) fn visit_lines(path: &Path, origin: &Origin, visit: &mut dyn FnMut(&str)) {
    let (mut waiting, mut seen) = (vec![path.to_owned()], BTreeSet::new());
    while let Some(path) = waiting.pop() {
        if !seen.insert(identity(&path)) {
            continue;
        }
        for line in lines(&read_text(&path).unwrap_or_default()) {
            match Include::read(line) {
                Some(include) => waiting.extend(include.paths(&path, origin)),
                None if matches!(line.trim_ascii_start(), [] | [b'#', ..]) => {}
                None => visit(&String::from_utf8_lossy(line)),
            }
        }
    }
}

pub(super) fn read_text(path: &Path) -> Result<Vec<u8>, ReadError> {
    Ok(decode(read_bytes(path)?)?)
}

pub(super) fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let lines = text.split_inclusive(|byte| *byte == b'\n');
    lines.map(|line| line.strip_suffix(b"\n").unwrap_or(line))
}

pub(super) fn place_in(path: &Path, line: u32, origin: &Origin) -> Place {
    let name = path.strip_prefix(&origin.directory).unwrap_or(path);
    Place {
        file: name.to_string_lossy().into(),
        line,
        column: 1,
    }
}

/// A regex of our own over bytes, since names and passwords need not be UTF-8.
pub(super) fn pattern(text: &str) -> Regex {
    Regex::new(&format!("(?-u){text}")).expect("the pattern is a constant")
}

pub(super) fn identity(path: &Path) -> PathBuf {
    fs::canonicalize(path).unwrap_or_else(|_| path.into())
}
