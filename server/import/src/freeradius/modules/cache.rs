//! cache.

use std::cell::RefCell;

use radgate_pipeline::{ListName, Section};
use radgate_radius::text::escaped;
use toml::Table;

use super::builder::{Conversion, InstanceBuilder};
use crate::findings::{Impact, Unsupported, unsupported};
use crate::freeradius::tree::{Block, Quote, Setting, Value};
use crate::freeradius::xlat::{self, ModuleSetting, Resolver, list_named, split_list};
use crate::output::plain_name;

/// Nobody gets in, or gets more, for the lack of one of these.
const HARMLESS: [&str; 2] = ["Reply-Message", "Class"];
const INSTEAD: &str = "set a Tmp- attribute in a policy, and have the cache `copy` that";

pub(super) fn convert(mut builder: InstanceBuilder) -> Conversion {
    let block = builder.block;
    let key = block.first_of(&["key"]);
    let Some(key) = key.and_then(|key| builder.required_expansion(&key.text(), key)) else {
        return builder.leave_out(Impact::Blocking, "make a cache instance with a `key`");
    };
    builder.put("key", key);
    let ttl = builder
        .reader
        .number(block.first_of(&["ttl"]), 1..=315_360_000);
    builder.put("ttl", format!("{}s", ttl.unwrap_or(500)));
    let most = builder
        .reader
        .number(block.first_of(&["max_entries"]), 0..=10_000_000);
    if let Some(most @ 1..) = most {
        builder.put("max_entries", most);
    }
    builder.put_boolean("add_stats", block.boolean(&["add_stats"]), false);
    block.ignore_if("epoch", "0");
    if let Some(driver) = block.first_of(&["driver"])
        && !driver.text().ends_with("rbtree")
    {
        block.ignore(&["memcached", "redis", "pool"]);
        // Otherwise each server makes the entries that it lacks.
        let only_reads = ["Cache-Status-Only", "Cache-Read-Only"]
            .map(|name| builder.context.usage.mentions(name));
        builder.report(
            if only_reads.contains(&true) {
                Impact::Blocking
            } else {
                Impact::LeftOut
            },
            &driver.place,
            "the entries are kept in this server's memory, so it no longer sees those of others",
            "see that no login is refused because of an entry that another server made",
        );
    }
    builder.report(
        Impact::Replaced,
        &block.place,
        "a reload empties the cache, and a full cache drops the entry that expires next",
        "`max_entries` is 100000 unless it is set",
    );

    let converter = ItemConverter {
        builder: &builder,
        instances: instance_names(builder.context.root),
        queried: RefCell::default(),
    };
    let items = block.block("update").map(|update| converter.items(update));
    let calls = converter.queried.take();
    builder.put("update", items.unwrap_or_default());
    Conversion {
        calls,
        ..builder.finish("cache", &Section::ALL)
    }
}

fn instance_names(root: &Block) -> Vec<InstanceName<'_>> {
    let names = root.module_blocks().map(|block| InstanceName {
        old: block.label(),
        new: plain_name(&block.label()),
        kind: &block.name,
    });
    names.collect()
}

struct InstanceName<'a> {
    old: String,
    new: String,
    kind: &'a str,
}

struct ItemConverter<'a> {
    builder: &'a InstanceBuilder<'a>,
    instances: Vec<InstanceName<'a>>,
    /// The instances that values ask, as in `%{sql:...}`.
    queried: RefCell<Vec<String>>,
}

impl ItemConverter<'_> {
    fn items(&self, update: &Block) -> Vec<Table> {
        let argument = update.argument.as_ref().map(Value::text);
        let default = argument.and_then(|name| list_named(name.trim_matches(['&', ':'])));
        let mut items = Vec::new();
        for setting in update.inner_settings() {
            setting.is_read.set(true);
            match self.item(setting, default.unwrap_or(ListName::Request)) {
                Ok(item) => items.push(item),
                Err(Unsupported { what, instead }) => {
                    let (list, name) = split_list(&setting.name);
                    let is_harmless =
                        list.or(default) == Some(ListName::Reply) && HARMLESS.contains(&name);
                    let impact = if is_harmless {
                        Impact::LeftOut
                    } else {
                        Impact::Blocking
                    };
                    self.builder.report(impact, &setting.place, what, instead);
                }
            }
        }
        items
    }

    fn item(&self, setting: &Setting, default: ListName) -> Result<Table, Unsupported> {
        let (Some(value), "=" | ":=" | "+=") = (&setting.value, &*setting.operator) else {
            return unsupported(
                "a cache takes only `=`, `:=` and `+=`",
                "make the edit in a policy",
            );
        };
        let (list, name) = split_list(&setting.name);
        let list = list.unwrap_or(default);
        let (target, source) = if name.is_empty() {
            let (Some(source), "" | "[*]") = split_list(&value.raw) else {
                return unsupported("a list can only be filled from another list", INSTEAD);
            };
            (("list", list.to_string()), ("copy", source.to_string()))
        } else {
            let target = self.reference(&setting.name, list)?;
            (("attribute", target), self.source(name, value)?)
        };
        let entries = [target, ("op", setting.operator.clone()), source];
        Ok(Table::from_iter(
            entries.map(|(key, text)| (key.to_owned(), text.into())),
        ))
    }

    /// The key that says where the values of the attribute `name` come from, with its text.
    fn source(&self, name: &str, value: &Value) -> Result<(&'static str, String), Unsupported> {
        let text = value.text();
        let attribute = self.builder.context.dictionary.by_name(bare_name(name));
        let is_named_value = attribute
            .as_ref()
            .is_some_and(|it| it.value_of(&text).is_some());
        let is_reference = text.starts_with('&')
            || (!is_named_value && self.reference(&text, ListName::Request).is_ok());
        Ok(match value.quote {
            Quote::Back => return unsupported("a cache runs no command in backticks", INSTEAD),
            Quote::None if is_reference => ("copy", self.reference(&text, ListName::Request)?),
            Quote::Double => {
                let is_number = attribute.is_some_and(|it| it.data_type.is_unsigned());
                let expansion = xlat::translate(&text, self)?;
                // FreeRADIUS reads no text as zero.
                if is_number && xlat::is_one_expansion(&text) {
                    ("value", format!("%{{{expansion}:-0}}"))
                } else {
                    ("value", expansion)
                }
            }
            Quote::None | Quote::Single => ("value", text.replace('%', "%%")),
        })
    }

    fn reference(&self, written: &str, default: ListName) -> Result<String, Unsupported> {
        let (list, name) = split_list(written);
        if self
            .builder
            .context
            .dictionary
            .by_name(bare_name(name))
            .is_none()
        {
            return unsupported(
                format!("radgate has no attribute `{}`", escaped(name.as_bytes())),
                "define it in `dictionary`, and add the item to the cache's `update`",
            );
        }
        Ok(format!("{}:{name}", list.unwrap_or(default)))
    }

    fn instance(&self, name: &str) -> Option<&InstanceName<'_>> {
        self.instances.iter().find(|instance| instance.old == name)
    }
}

/// Without a tag or an index.
fn bare_name(name: &str) -> &str {
    name.split([':', '[']).next().unwrap_or_default()
}

impl Resolver for ItemConverter<'_> {
    fn is_version_2(&self) -> bool {
        ModuleSetting.is_version_2()
    }

    fn module_type(&self, name: &str) -> Option<&str> {
        Some(self.instance(name)?.kind)
    }

    fn module_name(&self, name: &str) -> Option<&str> {
        self.queried.borrow_mut().push(name.to_owned());
        Some(&self.instance(name)?.new)
    }

    fn attribute(&self, written: &str) -> Result<String, Unsupported> {
        ModuleSetting.attribute(written)
    }
}
