//! FreeRADIUS's module instances, as `[modules.NAME]` tables and their files.

mod copies;
mod dictionary;
mod differences;
mod draft;
mod eap;
mod entries;
mod exec;
mod files;
mod ldap;
mod logs;
mod missing;
mod passwords;
mod rest;
mod rlm_policy;
mod simple;
mod sql;
mod state;
mod usage;

use std::cell::{Cell, OnceCell};

use radgate_pipeline::Section;
use radgate_radius::Dictionary;

use self::dictionary::Loaded;
use self::draft::{Context, Draft, Part};
pub(crate) use self::eap::EMPTY_SITE;
use self::usage::{Usage, finds_groups};
use crate::instance::{Carried, Instance};
use crate::reader::Reader;
use crate::tree::Block;

/// An instance is converted when it is first asked for, so one that nothing calls blocks nothing.
pub(crate) struct Modules<'a> {
    context: Context<'a>,
    reader: &'a Reader<'a>,
    enabled: Vec<Enabled<'a>>,
    /// All counting of sessions shares one store, so it takes one instance.
    sessions: OnceCell<Instance>,
}

struct Enabled<'a> {
    name: String,
    block: &'a Block,
    /// What it has become. The first part serves every section that no other does.
    parts: OnceCell<Vec<(Part, Cell<bool>)>>,
}

impl<'a> Modules<'a> {
    pub(crate) fn new(root: &'a Block, reader: &'a Reader<'a>) -> Self {
        let enabled = root.module_blocks().map(|block| Enabled {
            name: block.label(),
            block,
            parts: OnceCell::new(),
        });
        for section in root.blocks("modules") {
            section.is_read.set(true);
        }
        let usage = Usage::new(root, reader.origin);
        let Loaded { dictionary, text } = dictionary::load(reader.origin, &usage, reader.findings);
        if !text.is_empty() {
            reader.keep_file("dictionary", text.into(), false);
        }
        Self {
            context: Context {
                root,
                usage,
                dictionary,
            },
            reader,
            enabled: enabled.collect(),
            sessions: OnceCell::new(),
        }
    }

    /// The built-in attributes, and those of the new `dictionary` file.
    pub(crate) fn dictionary(&self) -> &Dictionary {
        &self.context.dictionary
    }

    /// Whether anything that runs has `%{client:NAME}`.
    pub(crate) fn read_client_field(&self, name: &str) -> bool {
        self.context.usage.reads_client_field(name)
    }

    /// Whether a login may depend on what its client is called.
    pub(crate) fn test_client_names(&self) -> bool {
        let usage = &self.context.usage;
        usage.logins_mention("Client-Shortname") || usage.reads_client_field("shortname")
    }

    pub(crate) fn type_of(&self, name: &str) -> Option<&str> {
        Some(&self.find(name)?.block.name)
    }

    /// The type of an instance, if that is where LDAP-Group or SQL-Group comes from.
    pub(crate) fn group_source(&self, name: &str) -> Option<&str> {
        let block = self.find(name)?.block;
        finds_groups(block, self.reader.origin).then_some(&block.name)
    }

    /// For a use outside the sections, such as a query. `None` if it is not enabled.
    pub(crate) fn instance(&self, name: &str) -> Option<&Instance> {
        self.part(name, None)
    }

    /// For a call. One instance may become several, as `files` does with a file for each section.
    pub(crate) fn instance_in(&self, name: &str, section: Section) -> Option<&Instance> {
        self.part(name, Some(section))
    }

    /// For a call in a `session` section. What is carried must run in `post-auth` and `accounting`.
    pub(crate) fn session_counter(&self, name: &str) -> Option<&Instance> {
        let block = self.find(name)?.block;
        if !matches!(&*block.name, "radutmp" | "sql") {
            return self.instance(name);
        }
        if block.name == "radutmp" {
            block.mark_all_read();
        }
        let convert = || state::sessions(Draft::new(&self.context, self.reader, block)).instance;
        Some(self.sessions.get_or_init(convert))
    }

    /// The sites in which the instances that have been asked for so far run inner requests.
    pub(crate) fn inner_sites(&self) -> impl Iterator<Item = &String> {
        let parts = self
            .enabled
            .iter()
            .filter_map(|enabled| enabled.parts.get());
        parts.flatten().flat_map(|(part, _)| &part.sites)
    }

    /// Also reports the instances that nothing has asked for.
    pub(crate) fn into_used(self) -> Vec<Carried> {
        let mut used = Vec::new();
        for enabled in self.enabled {
            let Some(parts) = enabled.parts.into_inner() else {
                if !enabled.block.is_read.get() {
                    let what = format!("nothing calls the module `{}`", enabled.name);
                    self.reader.findings.needless(&enabled.block.place, what);
                }
                enabled.block.mark_all_read();
                continue;
            };
            let parts = parts.into_iter().filter(|(_, is_used)| is_used.get());
            used.extend(parts.map(|(part, _)| part.instance));
        }
        used.extend(self.sessions.into_inner());
        let carried = used.into_iter().filter_map(|instance| match instance {
            Instance::Carried(carried) => Some(carried),
            _ => None,
        });
        carried.collect()
    }

    fn find(&self, name: &str) -> Option<&Enabled<'a>> {
        self.enabled.iter().find(|enabled| enabled.name == name)
    }

    fn part(&self, name: &str, section: Option<Section>) -> Option<&Instance> {
        let enabled = self.find(name)?;
        if enabled.block.name == "radutmp" {
            return self.session_counter(name);
        }
        let parts = enabled.parts.get_or_init(|| {
            enabled.block.is_read.set(true);
            differences::report(enabled.block, self.reader.findings);
            let parts = convert(Draft::new(&self.context, self.reader, enabled.block)).into_iter();
            parts.map(|part| (part, Cell::new(false))).collect()
        });
        let serves = |part: &Part| match (&part.instance, section) {
            (Instance::Carried(carried), Some(section)) => carried.sections.contains(&section),
            _ => false,
        };
        let serving = parts.iter().find(|(part, _)| serves(part));
        let (part, is_used) = serving.or(parts.first())?;
        if !is_used.replace(true) {
            for called in &part.calls {
                self.instance(called);
            }
        }
        Some(&part.instance)
    }
}

fn convert(draft: Draft) -> Vec<Part> {
    let part = match &*draft.block.name {
        "files" => return files::files(draft),
        "linelog" => return logs::linelog(draft),
        "rest" => return rest::convert(draft),
        "acct_unique" => simple::acct_unique(draft),
        "always" => simple::always(draft),
        "attr_filter" => files::attr_filter(draft),
        "chap" => passwords::chap(draft),
        "detail" => logs::detail(draft),
        "eap" => eap::convert(draft),
        "exec" => exec::convert(draft),
        "expiration" => simple::expiration(draft),
        "ippool" => state::ippool(draft),
        "ldap" => ldap::convert(draft),
        "logintime" => simple::logintime(draft),
        "mschap" => passwords::mschap(draft),
        "pap" => passwords::pap(draft),
        "policy" => rlm_policy::convert(draft),
        "preprocess" => files::preprocess(draft),
        "realm" => simple::realm(draft),
        "sql" => sql::convert(draft),
        "sqlcounter" => sql::counter(draft),
        _ => missing::explain(draft),
    };
    vec![part]
}
