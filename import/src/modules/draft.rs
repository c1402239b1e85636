//! An instance while it is being converted, and the reading of its settings.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use radgate_pipeline::Section;
use radgate_pipeline::text::{Place, read_bytes};
use radgate_radius::Dictionary;
use toml::{Table, Value};

use super::usage::Usage;
use crate::findings::{Findings, Weight};
use crate::instance::{Carried, File, Instance};
use crate::tree::{Block, Setting};
use crate::{Origin, unlang};

/// The instances that radgate has without a table, other than those named like their type.
const REALM_INSTANCES: [&str; 3] = ["suffix", "prefix", "ntdomain"];

pub(super) struct Context<'a> {
    pub(super) root: &'a Block,
    pub(super) origin: &'a Origin,
    pub(super) findings: &'a Findings,
    pub(super) usage: Usage<'a>,
    pub(super) dictionary: Dictionary,
}

pub(super) struct Draft<'a> {
    pub(super) context: &'a Context<'a>,
    pub(super) block: &'a Block,
    pub(super) name: String,
    pub(super) table: Table,
    pub(super) files: Vec<File>,
}

pub(super) struct Part {
    pub(super) instance: Instance,
    /// The instances that its files call.
    pub(super) calls: Vec<String>,
}

impl From<Instance> for Part {
    fn from(instance: Instance) -> Self {
        let calls = Vec::new();
        Self { instance, calls }
    }
}

impl<'a> Draft<'a> {
    pub(super) fn new(context: &'a Context<'a>, block: &'a Block) -> Self {
        Self {
            context,
            block,
            name: plain_name(&block.label()),
            table: Table::new(),
            files: Vec::new(),
        }
    }

    /// For a further instance of ours that comes of the same one of FreeRADIUS's.
    pub(super) fn sibling(&self, suffix: &str) -> Self {
        let mut sibling = Self::new(self.context, self.block);
        sibling.name = format!("{}_{suffix}", self.name);
        sibling
    }

    pub(super) fn carry(self, kind: &str, sections: &[Section]) -> Part {
        let mut table = Table::new();
        let is_implied = kind == "realm" && REALM_INSTANCES.contains(&&*self.name);
        if self.name != kind && !is_implied {
            table.insert("type".into(), kind.into());
        }
        table.extend(self.table);
        Part::from(Instance::Carried(Carried {
            name: self.name,
            table,
            files: self.files,
            sections: sections.to_vec(),
        }))
    }

    pub(super) fn leave_out(self, weight: Weight, instead: impl Into<String>) -> Part {
        self.block.mark_all_read();
        let instead = instead.into();
        Part::from(Instance::Missing { weight, instead })
    }

    /// The path may have dots, as `tls.key` does.
    pub(super) fn put(&mut self, path: &str, value: impl Into<Value>) {
        let keys: Vec<_> = path.split('.').collect();
        self.put_at(&keys, value);
    }

    pub(super) fn put_at(&mut self, keys: &[&str], value: impl Into<Value>) {
        insert(&mut self.table, keys, value.into());
    }

    /// Writes `ours` only if the switch differs from our default.
    pub(super) fn put_switch(&mut self, ours: &str, is_on: Option<bool>, our_default: bool) {
        if is_on == Some(!our_default) {
            self.put(ours, !our_default);
        }
    }

    /// A setting that is no number, or is out of our range, is reported.
    pub(super) fn number(
        &self,
        setting: Option<&Setting>,
        range: RangeInclusive<i64>,
    ) -> Option<i64> {
        let setting = setting?;
        let number = setting.text().parse().ok();
        let number = number.filter(|number| range.contains(number));
        if number.is_none() {
            let (name, low, high) = (&setting.name, range.start(), range.end());
            let what = format!("`{name}` is not a number from {low} to {high}");
            self.report(Weight::LeftOut, &setting.place, what, "our default applies");
        }
        number
    }

    pub(super) fn put_seconds(&mut self, ours: &str, setting: Option<&Setting>, our_default: i64) {
        let seconds = self.number(setting, 1..=86_400);
        if let Some(seconds) = seconds.filter(|seconds| *seconds != our_default) {
            self.put(ours, format!("{seconds}s"));
        }
    }

    pub(super) fn report(
        &self,
        weight: Weight,
        place: &Place,
        what: impl Into<String>,
        instead: impl Into<String>,
    ) {
        self.context.findings.add(weight, place, what, instead);
    }

    /// For a setting that restricts who gets in, and that we lack.
    pub(super) fn block_on(&self, setting: Option<&Setting>, instead: &str) {
        if let Some(setting) = setting {
            let what = format!("`{}` is not carried over", setting.name);
            self.report(Weight::Blocking, &setting.place, what, instead);
        }
    }

    pub(super) fn expansion(&self, text: &str, place: &Place) -> Option<String> {
        unlang::expansion(text, place, self.context.findings)
    }

    /// For an expansion that a login's outcome depends on.
    pub(super) fn vital_expansion(&self, text: &str, setting: &Setting) -> Option<String> {
        let translated = self.expansion(text, &setting.place);
        if translated.is_none() {
            self.block_on(Some(setting), "write it with radgate's expansions");
        }
        translated
    }

    pub(super) fn locate(&self, setting: &Setting) -> PathBuf {
        let origin = self.context.origin;
        let path = origin.locate(&setting.text());
        if path.is_relative() && !path.starts_with(&origin.directory) {
            return origin.directory.join(path);
        }
        path
    }

    /// A file of the old directory is copied to `directory`. Any other stays where it is, since
    /// something else may be renewing it.
    pub(super) fn adopt(&mut self, setting: &Setting, directory: &str, is_secret: bool) -> String {
        let source = self.locate(setting);
        if !source.starts_with(&self.context.origin.directory) {
            if is_secret {
                let what = format!("{} is used where it is", source.display());
                let instead = "let radgate's user read it";
                self.report(Weight::Replaced, &setting.place, what, instead);
            }
            return source.display().to_string();
        }
        let file_name = source.file_name().unwrap_or_default().to_string_lossy();
        let path = format!("{directory}/{}", plain_name(&file_name));
        match read_bytes(&source) {
            Ok(content) => self.add_file(&path, content, is_secret),
            Err(error) => self.report(
                Weight::LeftOut,
                &setting.place,
                format!("cannot read {}: {error}", source.display()),
                format!("copy it to {path}"),
            ),
        }
        path
    }

    pub(super) fn add_file(&mut self, path: &str, content: Vec<u8>, is_secret: bool) {
        let path = PathBuf::from(path);
        // A certificate and its key may be one file.
        match self.files.iter_mut().find(|file| file.path == path) {
            Some(same) if same.content == content => same.is_secret |= is_secret,
            _ => self.files.push(File {
                path,
                content,
                is_secret,
            }),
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

/// Fit for a file's name, and for a word of the policy language.
pub(crate) fn plain_name(name: &str) -> String {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "._-".contains(letter);
    let name = name.replace(|letter| !is_plain(letter), "_");
    match name.trim_start_matches(['.', '-']) {
        "" => "_".into(),
        name => name.into(),
    }
}

/// Reading settings that have several spellings. Each look-up marks what it finds as read.
pub(crate) trait Settings {
    /// The first of the spellings that has a value which is not empty.
    fn any(&self, spellings: &[&str]) -> Option<&Setting>;

    fn switch(&self, spellings: &[&str]) -> Option<bool> {
        self.any(spellings).map(is_on)
    }

    /// The setting, if it is switched on.
    fn enabled(&self, spellings: &[&str]) -> Option<&Setting> {
        self.any(spellings).filter(|setting| is_on(setting))
    }

    /// For settings and blocks that tune something which radgate does not have or need.
    fn pass_over(&self, names: &[&str]);

    /// With any other value, the setting stays unread and so is reported.
    fn pass_over_if(&self, name: &str, harmless: &str);
}

impl Settings for Block {
    fn any(&self, spellings: &[&str]) -> Option<&Setting> {
        let all: Vec<_> = (spellings.iter().flat_map(|name| self.settings(name))).collect();
        all.into_iter().find(|setting| !setting.text().is_empty())
    }

    fn pass_over(&self, names: &[&str]) {
        for name in names {
            self.settings(name);
            self.blocks(name).into_iter().for_each(Self::mark_all_read);
        }
    }

    fn pass_over_if(&self, name: &str, harmless: &str) {
        for setting in self.settings(name) {
            let is_harmless = setting.text().eq_ignore_ascii_case(harmless);
            setting.is_read.set(is_harmless);
        }
    }
}

fn is_on(setting: &Setting) -> bool {
    matches!(&*setting.text().to_lowercase(), "yes" | "true" | "on")
}
