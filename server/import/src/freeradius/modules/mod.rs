//! FreeRADIUS's module instances, as `[modules.NAME]` tables and their files.

mod backticks;
mod builder;
mod cache;
pub(super) mod certificate_checks;
mod copies;
mod dictionary;
mod differences;
mod eap;
mod eap_tls;
mod exec;
mod exec_items;
mod files;
mod ldap;
mod linelog;
mod logs;
mod passwd;
mod passwords;
mod rest;
mod rlm_policy;
mod script_files;
mod scripts;
mod simple;
mod sql;
mod state;
mod totp;
mod usage;
mod users_file;

use std::cell::{Cell, OnceCell, RefCell};

use radgate_pipeline::Section;
use radgate_radius::Dictionary;

pub(crate) use self::backticks::Command;
pub(crate) use self::builder::Instance;
use self::builder::{Context, Conversion, InstanceBuilder};
use self::dictionary::Loaded;
pub(crate) use self::usage::GROUP_STORES;
use self::usage::Usage;
use super::reader::Reader;
use super::tree::Block;
use crate::findings::Unsupported;
use crate::output::{ModuleConfig, unused_name};

/// An instance is converted when it is first asked for, so one that nothing calls blocks nothing.
pub(crate) struct Modules<'a> {
    context: Context<'a>,
    reader: &'a Reader<'a>,
    enabled: Vec<Enabled<'a>>,
    /// The copy of the installed dictionaries, if the new directory has one.
    pub(crate) installed_copy: Option<String>,
    /// The exec instances that commands in unlang have become.
    commands: RefCell<Vec<ModuleConfig>>,
    /// All counting of sessions shares one store, so it takes one instance.
    sessions: OnceCell<Instance>,
}

struct Enabled<'a> {
    name: String,
    block: &'a Block,
    /// What it has become, each with whether it is used. The first serves every section that no
    /// other does.
    conversions: OnceCell<Vec<(Conversion, Cell<bool>)>>,
    /// What counts in its name: sessions for `sql`, and the amount used for `sqlcounter`.
    counter: OnceCell<Instance>,
}

impl<'a> Modules<'a> {
    pub(crate) fn new(root: &'a Block, reader: &'a Reader<'a>) -> Self {
        let enabled = root.module_blocks().map(|block| Enabled {
            name: block.label(),
            block,
            conversions: OnceCell::new(),
            counter: OnceCell::new(),
        });
        for section in root.blocks("modules") {
            section.is_read.set(true);
        }
        let usage = Usage::new(root, reader.raddb);
        let Loaded {
            dictionary,
            installed_copy,
        } = dictionary::load(root, &usage, reader);
        Self {
            context: Context {
                root,
                usage,
                dictionary,
            },
            reader,
            enabled: enabled.collect(),
            installed_copy,
            commands: RefCell::default(),
            sessions: OnceCell::new(),
        }
    }

    /// The built-in attributes, those of the new `dictionary` file, and the installed ones.
    pub(crate) fn dictionary(&self) -> &Dictionary {
        &self.context.dictionary
    }

    /// Whether anything that runs has `%{client:NAME}`.
    pub(crate) fn read_client_field(&self, name: &str) -> bool {
        self.context.usage.reads_client_field(name)
    }

    /// Whether anything that runs has this word.
    pub(crate) fn is_mentioned(&self, word: &str) -> bool {
        self.context.usage.mentions(word)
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
        self.context
            .usage
            .finds_groups(block)
            .then_some(&block.name)
    }

    /// Why a test of `attribute` cannot be converted, if there is no [`Self::group_store`].
    pub(crate) fn no_group_store(&self, attribute: &str, kind: &str) -> Unsupported {
        self.context.usage.no_group_store(attribute, kind)
    }

    /// Our name for the instance of this type that finds the groups.
    pub(crate) fn group_store(&self, kind: &str) -> Option<&str> {
        let block = self.context.usage.group_store(kind)?;
        match self.instance_in(&block.label(), Section::Authorize)? {
            Instance::Converted(module) => Some(&module.name),
            _ => None,
        }
    }

    /// The name of a new instance that runs the command.
    pub(crate) fn command(&self, command: &Command) -> Result<String, Unsupported> {
        let mut commands = self.commands.borrow_mut();
        let name = unused_name("command", |name| {
            self.find(name).is_some() || commands.iter().any(|other| other.name == name)
        });
        commands.push(backticks::convert(
            &name,
            command,
            &self.context,
            self.reader,
        )?);
        Ok(name)
    }

    /// Those of the `expr` module.
    pub(crate) fn safe_characters(&self) -> Option<String> {
        let mut blocks = self.context.root.module_blocks();
        blocks
            .find(|block| block.name == "expr")?
            .text("safe_characters")
    }

    /// For a use outside the sections, such as a query. `None` if it is not enabled.
    pub(crate) fn instance(&self, name: &str) -> Option<&Instance> {
        self.conversion(name, None)
    }

    /// For a call. One instance may become several, as `files` does with a file for each section.
    pub(crate) fn instance_in(&self, name: &str, section: Section) -> Option<&Instance> {
        self.conversion(name, Some(section))
    }

    /// For a call in a `session` section. What is carried must run first in each of its sections.
    pub(crate) fn session_counter(&self, name: &str) -> Option<&Instance> {
        let enabled = self.find(name)?;
        let block = enabled.block;
        match &*block.name {
            "sql" => return Some(self.counter_of(enabled, sql::sessions::convert)),
            "radutmp" => block.mark_all_read(),
            // radgate has no call for a script's `checksimul`.
            kind if script_files::TYPES.contains(&kind) => return None,
            _ => return self.instance(name),
        }
        let convert =
            || state::sessions(InstanceBuilder::new(&self.context, self.reader, block)).instance;
        Some(self.sessions.get_or_init(convert))
    }

    /// Our names of the instances that must run first in `authorize`, so that files and policies
    /// find the amounts of the sqlcounters that they test.
    pub(crate) fn tested_counters(&self) -> Vec<&str> {
        let tested = self.enabled.iter().filter(|enabled| {
            enabled.block.name == "sqlcounter" && self.context.usage.tests_counter(enabled.block)
        });
        let names = tested.filter_map(|enabled| {
            match self.counter_of(enabled, sql::counter::meter) {
                Instance::Converted(module) => return Some(&*module.name),
                Instance::Missing { impact, instead } => {
                    let (place, what) = (&enabled.block.place, "the counter cannot be read");
                    self.reader.findings.add(*impact, place, what, instead);
                }
                Instance::Always(_) => {}
            }
            None
        });
        names.collect()
    }

    fn counter_of<'e>(
        &self,
        enabled: &'e Enabled,
        convert: fn(&InstanceBuilder) -> Conversion,
    ) -> &'e Instance {
        enabled.counter.get_or_init(|| {
            let builder = InstanceBuilder::new(&self.context, self.reader, enabled.block);
            let conversion = convert(&builder);
            for called in &conversion.calls {
                self.instance(called);
            }
            conversion.instance
        })
    }

    /// The sites in which the instances that have been asked for so far run inner requests.
    pub(crate) fn inner_sites(&self) -> impl Iterator<Item = &String> {
        let conversions = self
            .enabled
            .iter()
            .filter_map(|enabled| enabled.conversions.get());
        conversions
            .flatten()
            .flat_map(|(conversion, _)| &conversion.sites)
    }

    /// Also reports the instances that nothing has asked for.
    pub(crate) fn into_used(self) -> Vec<ModuleConfig> {
        let mut used = Vec::new();
        for enabled in self.enabled {
            used.extend(enabled.counter.into_inner());
            let Some(conversions) = enabled.conversions.into_inner() else {
                if !enabled.block.is_read.get() {
                    let what = format!("nothing calls the module `{}`", enabled.name);
                    self.reader.findings.not_needed(&enabled.block.place, what);
                }
                enabled.block.mark_all_read();
                continue;
            };
            let conversions = conversions.into_iter().filter(|(_, is_used)| is_used.get());
            used.extend(conversions.map(|(conversion, _)| conversion.instance));
        }
        used.extend(self.sessions.into_inner());
        let modules = used.into_iter().filter_map(|instance| match instance {
            Instance::Converted(module) => Some(module),
            _ => None,
        });
        modules.chain(self.commands.into_inner()).collect()
    }

    fn find(&self, name: &str) -> Option<&Enabled<'a>> {
        self.enabled.iter().find(|enabled| enabled.name == name)
    }

    fn conversion(&self, name: &str, section: Option<Section>) -> Option<&Instance> {
        let enabled = self.find(name)?;
        if enabled.block.name == "radutmp" {
            return self.session_counter(name);
        }
        let conversions = enabled.conversions.get_or_init(|| {
            enabled.block.is_read.set(true);
            differences::report(enabled.block, self.reader.findings);
            let conversions = convert(InstanceBuilder::new(
                &self.context,
                self.reader,
                enabled.block,
            ))
            .into_iter();
            conversions
                .map(|conversion| (conversion, Cell::new(false)))
                .collect()
        });
        let serves = |conversion: &Conversion| match (&conversion.instance, section) {
            (Instance::Converted(module), Some(section)) => module.sections.contains(&section),
            _ => false,
        };
        let serving = conversions
            .iter()
            .find(|(conversion, _)| serves(conversion));
        let (conversion, is_used) = serving.or(conversions.first())?;
        if !is_used.replace(true) {
            for called in &conversion.calls {
                self.instance(called);
            }
        }
        Some(&conversion.instance)
    }
}

fn convert(builder: InstanceBuilder) -> Vec<Conversion> {
    let conversion = match &*builder.block.name {
        "files" => return files::files(builder),
        "detail" => return copies::detail(builder),
        "rest" => return rest::convert(builder),
        "acct_unique" => simple::acct_unique(builder),
        "always" => simple::always(builder),
        "attr_filter" => files::attr_filter(builder),
        "cache" => cache::convert(builder),
        "chap" => passwords::chap(builder),
        "date" => simple::date(builder),
        "eap" => eap::convert(builder),
        "exec" => exec::convert(builder),
        "expiration" => simple::expiration(builder),
        "ippool" => state::ippool(builder),
        "ldap" => ldap::convert(builder),
        "linelog" => logs::linelog(builder),
        "logintime" => simple::logintime(builder),
        "mschap" => passwords::mschap(builder),
        "pap" => passwords::pap(builder),
        "passwd" => passwd::convert(builder),
        "perl" => scripts::perl(builder),
        "python" | "python3" => scripts::python(builder),
        "policy" => rlm_policy::convert(builder),
        "preprocess" => files::preprocess(builder),
        "realm" => simple::realm(builder),
        "replicate" => copies::replicate(builder),
        "sql" => sql::convert(builder),
        "sqlcounter" => sql::counter::convert(builder),
        "sqlippool" => sql::ippool::convert(builder),
        "totp" => totp::convert(builder),
        _ => differences::missing_module(builder),
    };
    vec![conversion]
}
