//! The `files` module: reads and lints a `users` file. What runs for a request is in [`lookup`].

mod lookup;

use foldhash::HashMap;
use radgate_pipeline::edit::ItemValue;
use radgate_pipeline::{Build, Module, ModuleType};
use radgate_radius::known;
use radgate_source::{Loader, Place, Table};

use self::lookup::{Files, Index, Spellings};
use crate::entries::{Entry, ItemCompiler, Rule, read_entries};

pub(crate) const TYPE: ModuleType = ModuleType::new("files", build)
    .safe_in_dry_run()
    .declaring_reply_items();

fn build(name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let (path, named_at) = table.path("filename", "users");
    let key = table.get("key").and_then(|key| build.template_of(key));
    let mut compiler = ItemCompiler::new(build);
    let mut index = Index::default();
    let mut rule = Rule::default();
    let mut lints = Lints::default();
    let mut names_with_totp = Spellings::default();
    let mut names_with_auth_type = Spellings::default();
    let mut has_reply_items = false;
    read_entries(build.loader, &path, &named_at, &mut |entry| {
        rule.compile(entry, &mut compiler);
        has_reply_items |= !rule.reply.is_empty();
        if key.is_none() {
            names_with_totp.add_if_setting(known::TOTP_SECRET, entry, &rule);
            names_with_auth_type.add_if_setting(known::AUTH_TYPE, entry, &rule);
        }
        if build.loader.is_linting() {
            lints.check(entry, &rule, build.loader);
        }
        if let Err(error) = index.add(entry, &mut rule) {
            build
                .loader
                .error(&entry.source.at(entry.name.span.clone()), error.to_string());
        }
    });
    index.finish();
    Some(Box::new(Files {
        id: build.instances.find(name)?,
        key,
        index,
        names_with_totp,
        names_with_auth_type,
        has_reply_items,
    }))
}

/// What `check` says about a file that loads. It remembers the entries that always match and end
/// the search.
#[derive(Default)]
struct Lints {
    final_default: Option<Place>,
    final_by_name: HashMap<Box<[u8]>, Place>,
}

impl Lints {
    /// Takes the entries in file order. `rule` is `entry` compiled.
    fn check(&mut self, entry: &Entry, rule: &Rule, loader: &Loader) {
        let location = entry.source.at(entry.name.span.clone());
        for item in rule.control.iter().chain(&rule.reply) {
            if let ItemValue::Fixed(value) = &item.value
                && item.attribute.is_secret_value(value)
            {
                loader.note_secret(value, &location);
            }
        }

        let name = entry.name();
        if let Some(earlier) = self
            .final_by_name
            .get(&*name)
            .or(self.final_default.as_ref())
        {
            loader.lint(
                "hidden-entry",
                &location,
                format!("this entry is never reached, because the one at {earlier} matches first"),
                "move it above that one, or give that one `Fall-Through = Yes`",
            );
        } else if rule.conditions.is_empty() && !rule.falls_through {
            if entry.is_default() {
                self.final_default = Some(entry.place());
            } else {
                self.final_by_name.insert(name.into(), entry.place());
            }
        }
    }
}
