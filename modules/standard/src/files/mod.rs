mod index;
mod lints;
mod spellings;

use radgate_pipeline::edit::{Changes, Cursor, Item, apply_changes};
use radgate_pipeline::expansion::Template;
use radgate_pipeline::trace::Step;
use radgate_pipeline::{
    Build, Capabilities, Check, Code, Context, ListName, Module, ModuleId, ModuleType, Outcome,
    Request, Section,
};
use radgate_radius::known::{self, auth_type};
use radgate_source::Table;

use self::index::{Body, Index, Record};
use self::lints::Lints;
use self::spellings::{Spellings, note_other_spelling};
use crate::entries::{ItemCompiler, Rule, apply_items, read_entries};

pub(crate) const TYPE: ModuleType = ModuleType::new("files", build).safe_in_dry_run().declaring_reply_items();

/// The `users` file.
struct Files {
    id: ModuleId,
    /// What names the entry, if the user's name does not.
    key: Option<Template>,
    index: Index,
    token_holders: Spellings,
    /// The entries that set Auth-Type, and so may refuse.
    deciders: Spellings,
    has_reply_items: bool,
}

fn build(name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let (path, named_at) = table.path("filename", "users");
    let key = table.get("key").and_then(|key| build.template_of(key));
    let mut compiler = ItemCompiler::new(build);
    let mut index = Index::default();
    let mut rule = Rule::default();
    let mut lints = Lints::default();
    let mut token_holders = Spellings::default();
    let mut deciders = Spellings::default();
    let mut has_reply_items = false;
    read_entries(build.loader, &path, &named_at, &mut |entry| {
        rule.compile(entry, &mut compiler);
        has_reply_items |= !rule.reply.is_empty();
        if key.is_none() {
            token_holders.add_if_setting(known::TOTP_SECRET, entry, &rule);
            deciders.add_if_setting(known::AUTH_TYPE, entry, &rule);
        }
        if build.loader.is_linting() {
            lints.check(entry, &rule, build.loader);
        }
        if let Err(limit) = index.add(entry, &mut rule) {
            build
                .loader
                .error(&entry.source.at(entry.name.span.clone()), limit);
        }
    });
    index.finish();
    Some(Box::new(Files {
        id: build.instances.find(name)?,
        key,
        index,
        token_holders,
        deciders,
        has_reply_items,
    }))
}

impl Module for Files {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let mut code = Code::Noop;
        let candidates = match &self.key {
            None => self.index.candidates(request.lookup_name()),
            Some(key) => {
                let key = key.expand(context.scope(request));
                self.index.candidates(Some(&key.text))
            }
        };
        for record in candidates {
            match self.try_entry(&record, context, request) {
                Ok(false) => continue,
                Ok(true) => code = Code::Ok,
                Err(cause) => {
                    let place = self.index.place(&record);
                    log::error!("{place}: {cause}");
                    request.set_cause_at(&place, cause);
                    return Code::Fail.into();
                }
            }
            if record.name != b"DEFAULT" && self.key.is_none() {
                request.note_found_by(self.id);
            }
            if !record.falls_through {
                break;
            }
        }
        if request.found_by.contains(&self.id) {
            return code.into();
        }
        if !self
            .token_holders
            .other_than(request.lookup_name())
            .is_empty()
        {
            note_other_spelling(&mut request.lists.control);
        }
        for name in self.deciders.other_than(request.lookup_name()) {
            if self.refuses(name, context, request) {
                return Code::Ok.into();
            }
        }
        code.into()
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            check: Some(self),
            ..Capabilities::default()
        }
    }
}

impl Check for Files {
    fn objection_to(&self, section: Section) -> Option<String> {
        (section == Section::Authenticate)
            .then(|| "it finds users, which is the job of authorize".into())
    }

    fn adds_to_reply(&self, _section: Section) -> bool {
        self.has_reply_items
    }
}

impl Files {
    /// Applies the entries of this name if they come to `Auth-Type := Reject`, and else leaves no trace
    /// of them in the lists.
    fn refuses(&self, name: &[u8], context: Context, request: &mut Request) -> bool {
        let before = (request.lists.clone(), request.steered_at.clone());
        let candidates = self.index.candidates(Some(name));
        for record in candidates.filter(|record| record.name != b"DEFAULT") {
            if self.try_entry(&record, context, request) == Ok(true) && !record.falls_through {
                break;
            }
        }
        let refuses = request.lists.control.integer(known::AUTH_TYPE) == Some(auth_type::REJECT);
        if refuses {
            request.note_found_by(self.id);
        } else {
            (request.lists, request.steered_at) = before;
        }
        refuses
    }

    /// Applies the entry if it matches, and says whether it did.
    fn try_entry(
        &self,
        record: &Record,
        context: Context,
        request: &mut Request,
    ) -> Result<bool, String> {
        let dictionary = context.dictionary();
        // What `pre-proxy` has to add is for the home server.
        let output = match context.section {
            Section::PreProxy => ListName::ProxyRequest,
            _ => ListName::Reply,
        };
        match self.index.body(record) {
            Body::Fixed(items) => {
                let mut together = Changes::new();
                for (is_control, operator, pair) in items {
                    if record.repeats_reply_items && !is_control {
                        together.push((operator, pair));
                        continue;
                    }
                    let steers = Item::steers(pair.id);
                    let name = if is_control {
                        ListName::Control
                    } else {
                        output
                    };
                    if let Some(list) = request.lists.get_mut(name)
                        && Cursor::at_end(list).apply(list, operator, pair)
                        && steers
                    {
                        request.steered_at = Some(self.index.place(record));
                    }
                }
                if record.repeats_reply_items
                    && let Some(list) = request.lists.get_mut(output)
                {
                    apply_changes(together, list);
                }
            }
            Body::Rule(rule, place) => {
                if !rule.conditions.hold(dictionary, request, place) {
                    return Ok(false);
                }
                apply_items(&rule.control, ListName::Control, dictionary, request, place)?;
                apply_items(&rule.reply, output, dictionary, request, place)?;
            }
        }
        if request.trace.is_some() {
            let place = self.index.place(record);
            request.trace(Some(&place), || Step::Note("the entry matches".into()));
            request.trace_changes(dictionary, Some(&place));
        }
        Ok(true)
    }
}
