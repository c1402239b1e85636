//! The dictionaries that come with FreeRADIUS or Wireshark. They are not the admin's files, so what
//! is wrong in them is passed over.

use std::fs;
use std::path::{Path, PathBuf};

use foldhash::HashSet;
use radgate_radius::dictionary::{DictionaryBuilder, FileParser};

use super::{MAX_INCLUDE_DEPTH, Setting, Table, decode, read_bytes};

/// Where packages, and builds from source, put them.
const USUAL_DIRECTORIES: [&str; 4] = [
    "/usr/share/freeradius",
    "/usr/local/share/freeradius",
    "/usr/share/wireshark/radius",
    "/usr/local/share/wireshark/radius",
];
/// The file that includes the others.
const INDEX: &str = "dictionary";

/// A directory of dictionaries, or one file with all that it includes.
#[derive(Clone)]
pub struct InstalledDictionaries(PathBuf);

impl InstalledDictionaries {
    /// The first of the usual directories that this machine has.
    pub fn find() -> Option<Self> {
        let mut directories = USUAL_DIRECTORIES.iter().map(Path::new);
        Self::at(directories.find(|directory| directory.join(INDEX).is_file())?)
    }

    pub fn at(path: &Path) -> Option<Self> {
        path.exists().then(|| Self(path.into()))
    }

    /// Reads the key `installed_dictionaries`, which is `true`, `false` or a path.
    pub fn from_settings(table: &Table) -> Option<Self> {
        let found = match table.get("installed_dictionaries") {
            Some(setting) if setting.as_str().is_some() => Self::named_by(setting),
            Some(setting) => setting.boolean()?.then(Self::find)?,
            None => Self::find(),
        };
        found.filter(|found| table.loader().check_confinement(&found.0).is_ok())
    }

    fn named_by(setting: Setting) -> Option<Self> {
        let path = setting.path()?;
        let found = Self::at(&path);
        if found.is_none() {
            setting.error(format!("there is nothing at `{}`", path.display()));
        }
        found
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Lets the dictionary turn to these for what it lacks. Nothing is read until it does.
    pub fn add_to(self, builder: &mut DictionaryBuilder) {
        builder.fall_back_on(move || self.read(&mut |_| {}));
    }

    /// Every line that loads, as one file that includes no others.
    pub fn to_text(&self) -> String {
        let mut text = String::new();
        self.read(&mut |line| text.extend([line, "\n"]));
        text
    }

    fn read(&self, keep: &mut dyn FnMut(&str)) -> DictionaryBuilder {
        let mut reading = Reading {
            builder: DictionaryBuilder::with_built_in(),
            seen: HashSet::default(),
            keep,
        };
        for path in self.first_files() {
            reading.file(&path, 0);
        }
        reading.builder
    }

    fn first_files(&self) -> Vec<PathBuf> {
        let index = self.0.join(INDEX);
        match fs::read_dir(&self.0) {
            Ok(entries) if !index.exists() => {
                let is_dictionary = |entry: &fs::DirEntry| {
                    (entry.file_name().to_string_lossy()).starts_with("dictionary.")
                };
                let entries = entries.flatten().filter(is_dictionary);
                let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
                paths.sort();
                paths
            }
            _ if self.0.is_dir() => vec![index],
            _ => vec![self.0.clone()],
        }
    }
}

struct Reading<'a> {
    builder: DictionaryBuilder,
    seen: HashSet<PathBuf>,
    keep: &'a mut dyn FnMut(&str),
}

impl Reading<'_> {
    fn file(&mut self, path: &Path, depth: usize) {
        let is_new = fs::canonicalize(path).is_ok_and(|identity| self.seen.insert(identity));
        if !is_new || depth > MAX_INCLUDE_DEPTH {
            return;
        }
        let Some(bytes) = read_bytes(path).ok().and_then(|bytes| decode(bytes).ok()) else {
            return;
        };
        let text = String::from_utf8_lossy(&bytes);
        let mut parser = FileParser::default();
        let mut open_blocks = Vec::new();
        let mut lines = text.lines();
        while let Some(line) = lines.next() {
            match parser.read_line(line, 0, &mut self.builder) {
                Ok(None) => {
                    if starts_with(line, "BEGIN-") {
                        open_blocks.push(line);
                    } else if starts_with(line, "END-") {
                        open_blocks.pop();
                    }
                    (self.keep)(line);
                }
                Ok(Some(include)) => {
                    self.close(&open_blocks);
                    self.file(&path.with_file_name(&line[include.path]), depth + 1);
                    open_blocks.iter().for_each(|line| (self.keep)(line));
                }
                Err(_) if starts_with(line, "BEGIN-TLV") => skip_tlv(&mut lines),
                Err(_) if stands_alone(line) => {}
                // The lines after it could be taken for another vendor's, or for standard ones.
                Err(_) => break,
            }
        }
        self.close(&open_blocks);
    }

    /// A block does not reach into another file, so it must not do so in the joined text.
    fn close(&mut self, open_blocks: &[&str]) {
        for line in open_blocks.iter().rev() {
            let mut words = line.trim_start()["BEGIN-".len()..].split_whitespace();
            if let (Some(kind), Some(name)) = (words.next(), words.next()) {
                (self.keep)(&format!("END-{kind} {name}"));
            }
        }
    }
}

fn stands_alone(line: &str) -> bool {
    let keywords = ["ATTRIBUTE", "VALUE", "VENDOR"];
    keywords.iter().any(|keyword| starts_with(line, keyword))
}

fn skip_tlv<'a>(lines: &mut impl Iterator<Item = &'a str>) {
    let mut depth = 1_usize;
    for line in lines {
        depth += usize::from(starts_with(line, "BEGIN-TLV"));
        depth -= usize::from(starts_with(line, "END-TLV"));
        if depth == 0 {
            return;
        }
    }
}

fn starts_with(line: &str, keyword: &str) -> bool {
    let start = line.trim_start().get(..keyword.len());
    start.is_some_and(|start| start.eq_ignore_ascii_case(keyword))
}
