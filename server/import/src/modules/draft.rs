//! An instance while it is being converted.

use std::path::PathBuf;

use radgate_pipeline::Section;
use radgate_radius::Dictionary;
use radgate_source::Place;
use toml::{Table, Value};

use super::usage::Usage;
use crate::findings::Weight;
use crate::instance::{Carried, File, Instance};
use crate::names::plain_name;
use crate::reader::Reader;
use crate::tree::{Block, Setting};
use crate::unlang;

/// The instances that radgate has without a table, other than those named like their type.
const REALM_INSTANCES: [&str; 3] = ["suffix", "prefix", "ntdomain"];

pub(super) struct Context<'a> {
    pub(super) root: &'a Block,
    pub(super) usage: Usage<'a>,
    pub(super) dictionary: Dictionary,
}

pub(super) struct Draft<'a> {
    pub(super) context: &'a Context<'a>,
    pub(super) reader: &'a Reader<'a>,
    pub(super) block: &'a Block,
    pub(super) name: String,
    pub(super) table: Table,
    pub(super) files: Vec<File>,
}

pub(super) struct Part {
    pub(super) instance: Instance,
    /// The instances that its files call.
    pub(super) calls: Vec<String>,
    /// The sites that it runs inner requests in.
    pub(super) sites: Vec<String>,
}

impl From<Instance> for Part {
    fn from(instance: Instance) -> Self {
        Self {
            instance,
            calls: Vec::new(),
            sites: Vec::new(),
        }
    }
}

impl<'a> Draft<'a> {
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
    pub(super) fn sibling(&self, suffix: &str) -> Self {
        let mut sibling = Self::new(self.context, self.reader, self.block);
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

    pub(super) fn put_seconds(&mut self, ours: &str, setting: Option<&Setting>, our_default: i64) {
        let seconds = self.reader.seconds(setting);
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
        self.reader.findings.add(weight, place, what, instead);
    }

    /// For a setting that restricts who gets in, and that we lack.
    pub(super) fn block_on(&self, setting: Option<&Setting>, instead: &str) {
        self.reader
            .findings
            .lacks(Weight::Blocking, setting, instead);
    }

    pub(super) fn expansion(&self, text: &str, place: &Place) -> Option<String> {
        unlang::expansion(text, place, Weight::LeftOut, self.reader.findings)
    }

    /// For an expansion that a login's outcome depends on.
    pub(super) fn vital_expansion(&self, text: &str, setting: &Setting) -> Option<String> {
        unlang::expansion(text, &setting.place, Weight::Blocking, self.reader.findings)
    }

    pub(super) fn locate(&self, setting: &Setting) -> PathBuf {
        self.reader.origin.locate(&setting.text())
    }

    /// The `tls` table of a module that connects to a service.
    pub(super) fn put_client_tls(&mut self, tls: &Block) {
        let directory = format!("certs/{}", self.name);
        for (ours, spellings) in [
            ("tls.ca", ["ca_file", "cacertfile"]),
            ("tls.certificate", ["certificate_file", "certfile"]),
            ("tls.key", ["private_key_file", "keyfile"]),
        ] {
            if let Some(setting) = tls.any(&spellings) {
                let path = self.reader.adopt(setting, &directory, ours == "tls.key");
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
