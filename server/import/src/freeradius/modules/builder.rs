//! An instance while it is being converted: its table, and the copies of its files.

use std::path::{Path, PathBuf};

use radgate_pipeline::Section;
use radgate_radius::Dictionary;
use radgate_source::Place;
use toml::{Table, Value};

use super::usage::Usage;
use crate::findings::Impact;
use crate::freeradius::authorities::{self, Otherwise};
use crate::freeradius::raddb::{Include, identity, lines, place_in, read_included};
use crate::freeradius::reader::Reader;
use crate::freeradius::tree::{Block, Setting};
use crate::freeradius::xlat::{self, ModuleSetting};
use crate::output::{File, ModuleConfig, plain_name, unused_name};

/// The instances that radgate has without a table, other than those named like their type.
const REALM_INSTANCES: [&str; 3] = ["suffix", "prefix", "ntdomain"];

/// What became of one of FreeRADIUS's module instances.
pub(crate) enum Instance {
    Converted(ModuleConfig),
    /// An `always` instance, which is only its code.
    Always(radgate_pipeline::Code),
    /// Calls of it are left out and count as `noop`.
    Missing {
        /// For a call in a section that decides a login. Elsewhere nothing blocks.
        impact: Impact,
        instead: String,
    },
}

/// What the conversion of every instance can look at.
pub(super) struct Context<'a> {
    pub(super) root: &'a Block,
    pub(super) usage: Usage<'a>,
    pub(super) dictionary: Dictionary,
}

/// Collects the table and the files that one block of `modules` becomes.
pub(super) struct InstanceBuilder<'a> {
    pub(super) context: &'a Context<'a>,
    pub(super) reader: &'a Reader<'a>,
    pub(super) block: &'a Block,
    pub(super) name: String,
    pub(super) table: Table,
    pub(super) files: Vec<File>,
}

/// One instance of ours, and what it needs. One of FreeRADIUS's may become several.
pub(super) struct Conversion {
    pub(super) instance: Instance,
    /// The instances that its files call.
    pub(super) calls: Vec<String>,
    /// The sites that it runs inner requests in.
    pub(super) sites: Vec<String>,
}

impl From<Instance> for Conversion {
    fn from(instance: Instance) -> Self {
        Self {
            instance,
            calls: Vec::new(),
            sites: Vec::new(),
        }
    }
}

impl<'a> InstanceBuilder<'a> {
    pub(super) fn new(context: &'a Context<'a>, reader: &'a Reader<'a>, block: &'a Block) -> Self {
        Self {
            context,
            reader,
            block,
            name: plain_name(&block.label()),
            table: Table::new(),
            files: Vec::new(),
        }
    }

    /// For a further instance of ours that comes of the same one of FreeRADIUS's.
    pub(super) fn with_suffix(&self, suffix: &str) -> Self {
        let mut other = Self::new(self.context, self.reader, self.block);
        other.name = format!("{}_{suffix}", self.name);
        other
    }

    pub(super) fn finish(self, kind: &str, sections: &[Section]) -> Conversion {
        let mut table = Table::new();
        let is_implied = kind == "realm" && REALM_INSTANCES.contains(&&*self.name);
        if self.name != kind && !is_implied {
            table.insert("type".into(), kind.into());
        }
        table.extend(self.table);
        Conversion::from(Instance::Converted(ModuleConfig {
            name: self.name,
            table,
            files: self.files,
            sections: sections.to_vec(),
        }))
    }

    pub(super) fn leave_out(self, impact: Impact, instead: impl Into<String>) -> Conversion {
        self.block.mark_all_read();
        let instead = instead.into();
        Conversion::from(Instance::Missing { impact, instead })
    }

    /// The path may have dots, as `tls.key` does.
    pub(super) fn put(&mut self, path: &str, value: impl Into<Value>) {
        let keys: Vec<_> = path.split('.').collect();
        self.put_at(&keys, value);
    }

    pub(super) fn put_at(&mut self, keys: &[&str], value: impl Into<Value>) {
        insert(&mut self.table, keys, value.into());
    }

    /// Writes `ours` only if the value differs from our default.
    pub(super) fn put_boolean(&mut self, ours: &str, is_on: Option<bool>, our_default: bool) {
        if is_on == Some(!our_default) {
            self.put(ours, !our_default);
        }
    }

    pub(super) fn put_seconds(&mut self, ours: &str, setting: Option<&Setting>, our_default: i64) {
        let seconds = self.reader.seconds(setting);
        if let Some(seconds) = seconds.filter(|seconds| *seconds != our_default) {
            self.put(ours, format!("{seconds}s"));
        }
    }

    pub(super) fn report(
        &self,
        impact: Impact,
        place: &Place,
        what: impl Into<String>,
        instead: impl Into<String>,
    ) {
        self.reader.findings.add(impact, place, what, instead);
    }

    /// For a setting that restricts who gets in and has no counterpart, if it is there.
    pub(super) fn report_blocking(&self, setting: Option<&Setting>, instead: &str) {
        self.reader
            .report_unsupported(Impact::Blocking, setting, instead);
    }

    pub(super) fn expansion(&self, text: &str, place: &Place) -> Option<String> {
        self.translate(text, place, Impact::LeftOut)
    }

    /// For an expansion that a login's outcome depends on.
    pub(super) fn required_expansion(&self, text: &str, setting: &Setting) -> Option<String> {
        self.translate(text, &setting.place, Impact::Blocking)
    }

    /// A setting's text with FreeRADIUS's `%{...}` turned into ours. `impact` is that of the
    /// finding if it cannot be.
    fn translate(&self, text: &str, place: &Place, impact: Impact) -> Option<String> {
        match xlat::translate(text, &ModuleSetting) {
            Ok(translated) => Some(translated),
            Err(cause) => {
                self.report(impact, place, cause.what, cause.instead);
                None
            }
        }
    }

    pub(super) fn locate(&self, setting: &Setting) -> PathBuf {
        self.reader.raddb.locate(&setting.text())
    }

    /// The `tls` table of a module that connects to a service.
    pub(super) fn put_client_tls(&mut self, tls: &Block) {
        let directory = format!("certs/{}", self.name);
        if let Some(path) = authorities::import(tls, Otherwise::PublicCas, &directory, self.reader)
        {
            self.put("tls.ca", path);
        }
        self.put_client_identity(tls);
    }

    /// Only the certificate that it shows, and its key.
    pub(super) fn put_client_identity(&mut self, tls: &Block) {
        let directory = format!("certs/{}", self.name);
        for (ours, aliases) in [
            ("tls.certificate", ["certificate_file", "certfile"]),
            ("tls.key", ["private_key_file", "keyfile"]),
        ] {
            if let Some(setting) = tls.first_of(&aliases) {
                let path = self
                    .reader
                    .import_file(setting, &directory, ours == "tls.key");
                self.put(ours, path);
            }
        }
    }
}

fn insert(table: &mut Table, keys: &[&str], value: Value) {
    match keys {
        [] => {}
        [key] => drop(table.insert((*key).into(), value)),
        [key, rest @ ..] => {
            if let Value::Table(inner) = table.entry(*key).or_insert(Table::new().into()) {
                insert(inner, rest, value);
            }
        }
    }
}

/// Copies a file and those that it names. The latter go into one directory beside it.
pub(super) struct FileCopier<'a, 'b> {
    pub(super) builder: &'a mut InstanceBuilder<'b>,
    top: String,
    /// Each source, and the path of its copy.
    made: Vec<(PathBuf, String)>,
    depth: usize,
}

/// Makes the text of a copy from the source's path and text.
pub(super) type Rewrite<'a> = &'a dyn Fn(&mut FileCopier, &Path, &[u8]) -> Vec<u8>;

impl<'a, 'b> FileCopier<'a, 'b> {
    pub(super) fn make(
        builder: &'a mut InstanceBuilder<'b>,
        source: &Path,
        named_at: &Place,
        target: &str,
        rewrite: Rewrite,
    ) {
        let mut copier = Self {
            builder,
            top: target.into(),
            made: Vec::new(),
            depth: 0,
        };
        copier.copy(source, named_at, target.into(), rewrite);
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
        let cause = match read_included(source, self.depth) {
            Ok(text) => {
                self.depth += 1;
                let content = rewrite(self, source, &text);
                self.depth -= 1;
                self.place_findings(source, &text, &target, &content);
                return self.add_file(target, content);
            }
            Err(cause) => cause,
        };
        let what = format!("cannot read {}: {cause}", source.display());
        let instead = format!("import again once it can be read, or write {target}");
        self.builder
            .report(Impact::Blocking, named_at, what, instead);
        self.add_file(target, Vec::new());
    }

    /// A copy keeps every line but its includes, which may become more lines or fewer.
    fn place_findings(&self, source: &Path, old: &[u8], target: &str, new: &[u8]) {
        let reader = self.builder.reader;
        let kept = |text| {
            let numbered = lines(text).zip(1..);
            let is_kept =
                |line: &[u8]| !line.trim_ascii().is_empty() && Include::read(line).is_none();
            numbered.filter_map(move |(line, number)| is_kept(line).then_some(number))
        };
        let file = place_in(source, 0, reader.raddb).file;
        reader
            .findings
            .place_in_copy(&file, target, kept(old).zip(kept(new)));
    }

    fn add_file(&mut self, path: String, content: Vec<u8>) {
        self.builder.files.push(File {
            path: path.into(),
            content,
            // Any of these files may hold a password.
            is_secret: true,
        });
    }
}
