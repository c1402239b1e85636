//! The admin's own definitions, and copies of the installed dictionaries that the site may need.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use radgate_radius::dictionary::{DictionaryBuilder, FileParser};
use radgate_radius::{AttributeId, Dictionary};
use radgate_source::{InstalledDictionaries, Place};

use super::usage::Usage;
use super::{exec_items, script_files};
use crate::findings::{Findings, Impact};
use crate::freeradius::raddb::{
    Include, Raddb, identity, lines, place_in, read_included, read_text,
};
use crate::freeradius::reader::Reader;
use crate::freeradius::tree::Block;
use crate::output::unused_name;

/// The copy of all the installed dictionaries.
const INSTALLED_COPY: &str = "dictionary.installed";
/// Types of module that get attributes' names from data which the import does not see, or that
/// pass on whichever attributes arrive.
const OPEN_ENDED: [&str; 10] = [
    "sql",
    "ldap",
    "rest",
    "redis",
    "exec",
    "perl",
    "python",
    "python3",
    "detail",
    "couchbase",
];

pub(super) struct Loaded {
    pub(super) dictionary: Dictionary,
    /// The value of `installed_dictionaries`.
    pub(super) installed_copy: Option<String>,
}

/// The new `dictionary` file while it is being put together.
struct DictionaryWriter<'a> {
    raddb: &'a Raddb,
    findings: &'a Findings,
    builder: DictionaryBuilder,
    text: String,
    /// The installed files that `text` includes, each with the name of its copy.
    copies: Vec<(String, Vec<u8>)>,
    /// The whole set that the admin's file includes.
    installed: Option<InstalledDictionaries>,
    seen: BTreeSet<PathBuf>,
}

/// Adds the new directory's dictionary files to `reader`.
pub(super) fn load(root: &Block, usage: &Usage, reader: &Reader) -> Loaded {
    let raddb = reader.raddb;
    let own_path = raddb.directory.join("dictionary");
    let place = place_in(&own_path, 1, raddb);
    let write = |vendors: &[(PathBuf, String)], findings| {
        let mut writer = DictionaryWriter {
            raddb,
            findings,
            builder: DictionaryBuilder::with_built_in(),
            text: String::new(),
            copies: Vec::new(),
            installed: None,
            seen: BTreeSet::new(),
        };
        if exec_items::are_run(root, usage) {
            writer.define(&exec_items::DEFINITIONS);
        }
        writer.define(&script_files::auth_type_spellings(root));
        for (path, attribute) in vendors {
            writer.refer_to(path, &place, &format!("`{attribute}` is not built in"));
        }
        if own_path.exists() {
            writer.copy(&own_path, &place, 0);
        }
        writer
    };
    let unreported = Findings::default();
    let own = write(&[], &unreported);
    let installed = own.installed.or_else(InstalledDictionaries::find);
    let names = || usage.words().filter(|word| word.contains(['-', '_']));
    let unknown = names().filter(|word| own.builder.attribute(word).is_none());
    let vendors = installed.as_ref().map_or_else(Vec::new, |installed| {
        vendor_files(installed.path(), unknown.collect(), &own.text)
    });

    let mut writer = write(&vendors, reader.findings);
    writer.define_numbers(&usage.counter_attributes());
    if !writer.text.is_empty() {
        reader.add_file("dictionary", writer.text.into(), false);
    }
    for (name, content) in writer.copies {
        reader.add_file(&name, content, false);
    }
    if let Some(installed) = installed.clone() {
        installed.add_to(&mut writer.builder);
    }
    let dictionary = writer.builder.finish();

    let is_open_ended =
        |module: &Block| OPEN_ENDED.contains(&&*module.name) && usage.mentions(&module.label());
    let is_only_installed =
        |name: &str| dictionary.defined(name).is_none() && dictionary.by_name(name).is_some();
    let may_use_any = root.module_blocks().any(is_open_ended);
    if may_use_any && installed.is_none() {
        let what = "FreeRADIUS's dictionaries are not on this machine, so the site's data can name \
                    only the built-in vendors and those in `dictionary`";
        let instead = "for others, copy the old share/freeradius, and name it in \
                       `installed_dictionaries`";
        reader.findings.replaced(&place, what, instead);
    }
    let installed_copy = installed
        .filter(|_| may_use_any || names().any(is_only_installed))
        .map(|installed| copy_all(&installed, &place, reader));
    Loaded {
        dictionary,
        installed_copy,
    }
}

fn copy_all(installed: &InstalledDictionaries, place: &Place, reader: &Reader) -> String {
    let name = reader.add_file(INSTALLED_COPY, installed.to_text().into(), false);
    let what = format!(
        "the site may use any of the dictionaries in {}, so `{name}` is a copy of them",
        installed.path().display()
    );
    let instead = "radgate needs none of FreeRADIUS's packages for them";
    reader.findings.replaced(place, what, instead);
    name
}

/// The installed files that define any of the words, or a vendor that the admin's lines add to.
fn vendor_files(
    directory: &Path,
    mut words: BTreeSet<&str>,
    own_text: &str,
) -> Vec<(PathBuf, String)> {
    let index = &directory.join("dictionary");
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
        let Some(installed) = InstalledDictionaries::at(path) else {
            let what = format!("cannot read {}: there is no such file", path.display());
            let instead = "if its vendor is not built in, add its definitions to `dictionary`";
            return self.findings.left_out(place, what, instead);
        };
        let text = installed.to_text();
        let mut parser = FileParser::default();
        for line in text.lines() {
            // `check` reads the copy itself, and reports its mistakes.
            drop(parser.read_line(line, 0, &mut self.builder));
        }
        let wanted = path.file_name().unwrap_or_default().to_string_lossy();
        let is_taken = |name: &str| self.copies.iter().any(|(taken, _)| taken == name);
        let name = unused_name(&format!("dictionary.d/{wanted}"), is_taken);
        self.text += &format!("$INCLUDE {name}\n");
        let what = format!("{reason}, so `{name}` is a copy of {}", path.display());
        self.findings
            .replaced(place, what, "`dictionary` includes the copy");
        self.copies.push((name, text.into()));
    }

    fn define(&mut self, definitions: &[impl AsRef<str>]) {
        for line in definitions.iter().map(AsRef::as_ref) {
            // `check` reads the line itself, and reports a clash.
            drop(FileParser::default().read_line(line, 0, &mut self.builder));
            self.text += &format!("{line}\n");
        }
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

    /// Gives each name that is not yet known a number that only the server uses.
    fn define_numbers(&mut self, names: &[String]) {
        if names.is_empty() {
            return;
        }
        let defined = self.builder.clone().finish();
        let mut free = (4000..).filter(|n| defined.by_id(AttributeId::standard(*n)).is_none());
        let mut parser = FileParser::default();
        for name in names {
            if self.builder.attribute(name).is_none()
                && let Some(number) = free.next()
            {
                let line = format!("ATTRIBUTE {name} {number} integer64");
                // `check` reports a name that does not load.
                drop(parser.read_line(&line, 0, &mut self.builder));
                self.text += &format!("{line}\n");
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
            let directory = path.parent().filter(|_| path.exists());
            self.installed = directory.and_then(InstalledDictionaries::at);
            let what = "FreeRADIUS's whole set of dictionaries is not included";
            let instead = "the common vendors are built in, and others are copied if they are used";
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
