//! The admin's own definitions, and the installed vendor dictionaries that the configuration needs.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use radgate_radius::Dictionary;
use radgate_radius::dictionary::{DictionaryBuilder, FileParser};
use radgate_source::Place;

use super::usage::Usage;
use crate::findings::{Findings, Impact};
use crate::freeradius::raddb::{
    Include, Raddb, identity, lines, place_in, read_included, read_text,
};

/// Where packages, and builds from source, put FreeRADIUS's dictionaries.
const INSTALLED: [&str; 2] = ["/usr/share/freeradius", "/usr/local/share/freeradius"];

pub(super) struct Loaded {
    pub(super) dictionary: Dictionary,
    /// For `DIR/dictionary`. It is empty if the built-in dictionaries do.
    pub(super) text: String,
}

/// The new `dictionary` file while it is being put together.
struct DictionaryWriter<'a> {
    raddb: &'a Raddb,
    findings: &'a Findings,
    builder: DictionaryBuilder,
    text: String,
    seen: BTreeSet<PathBuf>,
}

pub(super) fn load(raddb: &Raddb, usage: &Usage, findings: &Findings) -> Loaded {
    let write = |vendors: &[(PathBuf, String)], findings| {
        let mut writer = DictionaryWriter {
            raddb,
            findings,
            builder: DictionaryBuilder::with_built_in(),
            text: String::new(),
            seen: BTreeSet::new(),
        };
        let own = raddb.directory.join("dictionary");
        let place = place_in(&own, 1, raddb);
        for (path, attribute) in vendors {
            writer.refer_to(path, &place, &format!("`{attribute}` is not built in"));
        }
        if own.exists() {
            writer.copy(&own, &place, 0);
        }
        Loaded {
            dictionary: writer.builder.finish(),
            text: writer.text,
        }
    };
    let unreported = Findings::default();
    let own = write(&[], &unreported);
    let unknown = usage
        .words()
        .filter(|word| word.contains(['-', '_']) && own.dictionary.by_name(word).is_none());
    write(&vendor_files(unknown.collect(), &own.text), findings)
}

/// The installed files that define any of the words, or a vendor that the admin's lines add to.
fn vendor_files(mut words: BTreeSet<&str>, own_text: &str) -> Vec<(PathBuf, String)> {
    let indexes = INSTALLED.map(|directory| Path::new(directory).join("dictionary"));
    let Some(index) = indexes.iter().find(|index| index.exists()) else {
        return Vec::new();
    };
    let undefined_vendors: Vec<_> = names_after("BEGIN-VENDOR", own_text)
        .filter(|vendor| names_after("VENDOR", own_text).all(|defined| defined != *vendor))
        .collect();
    let mut needed = Vec::new();
    for include in lines(&read_text(index).unwrap_or_default()).filter_map(Include::read) {
        // These hold FreeRADIUS's own workings, which a definition would not bring along.
        if include.written.contains("freeradius") {
            continue;
        }
        let path = index.with_file_name(&include.written);
        let text = read_text(&path).unwrap_or_default();
        let text = String::from_utf8_lossy(&text);
        let vendor_part = text.find("\nBEGIN-VENDOR").map_or("", |at| &text[at..]);
        let mut used: Vec<_> = names_after("ATTRIBUTE", vendor_part)
            .filter(|name| words.remove(&*name.to_lowercase()))
            .collect();
        used.extend(names_after("VENDOR", &text).filter(|name| undefined_vendors.contains(name)));
        if let Some(name) = used.first() {
            needed.push((path, (*name).to_owned()));
        }
    }
    needed
}

fn names_after<'a>(keyword: &'static str, text: &'a str) -> impl Iterator<Item = &'a str> {
    text.lines()
        .filter_map(move |line| line.strip_prefix(keyword)?.split_whitespace().next())
}

impl DictionaryWriter<'_> {
    fn refer_to(&mut self, path: &Path, place: &Place, reason: &str) {
        if !self.seen.insert(identity(path)) {
            return;
        }
        let mut parser = FileParser::default();
        for line in lines(&read_text(path).unwrap_or_default()) {
            // `check` reads the file itself, and reports its mistakes.
            drop(parser.read_line(&definition(line), 0, &mut self.builder));
        }
        self.text += &format!("$INCLUDE {}\n", path.display());
        self.findings.add(
            Impact::Replaced,
            place,
            format!("{reason}, so `dictionary` includes {}", path.display()),
            "before you remove FreeRADIUS's packages, copy that file here and include the copy",
        );
    }

    fn copy(&mut self, path: &Path, named_at: &Place, depth: usize) {
        if !self.seen.insert(identity(path)) {
            return;
        }
        let text = read_included(path, depth).unwrap_or_else(|cause| {
            let what = format!("cannot read {}: {cause}", path.display());
            let instead = "add its definitions to `dictionary`";
            self.findings.add(Impact::LeftOut, named_at, what, instead);
            Vec::new()
        });
        let mut parser = FileParser::default();
        for (line, number) in lines(&text).zip(1..) {
            let place = place_in(path, number, self.raddb);
            if let Some(include) = Include::read(line) {
                for included in include.paths(path, self.raddb) {
                    self.include(&included, &place, depth + 1);
                }
                continue;
            }
            let definition = definition(line);
            match parser.read_line(&definition, 0, &mut self.builder) {
                Ok(_) if definition.is_empty() => {}
                Ok(_) => self.text += &format!("{}\n", String::from_utf8_lossy(line)),
                Err(error) => {
                    self.text += &format!("# {definition}\n");
                    let what = format!("this definition does not load: {error}");
                    let instead = "it is a comment in `dictionary`; correct it there";
                    self.findings.add(Impact::LeftOut, &place, what, instead);
                }
            }
        }
    }

    fn include(&mut self, path: &Path, named_at: &Place, depth: usize) {
        let is_installed = path
            .parent()
            .is_some_and(|parent| parent.ends_with("share/freeradius"));
        if !is_installed {
            self.copy(path, named_at, depth);
        } else if path.ends_with("dictionary") {
            let what = "FreeRADIUS's whole set of dictionaries is not included";
            let instead =
                "the common vendors are built in, and others are included if they are used";
            self.findings.add(Impact::Replaced, named_at, what, instead);
        } else {
            self.refer_to(path, named_at, "this line asks for it");
        }
    }
}

fn definition(line: &[u8]) -> String {
    let before_comment = line.split(|byte| *byte == b'#').next().unwrap_or_default();
    String::from_utf8_lossy(before_comment).trim().into()
}
