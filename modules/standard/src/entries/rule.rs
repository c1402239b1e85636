use radgate_pipeline::edit::{Cursor, Item, Operator};
use radgate_pipeline::matching::Test;
use radgate_pipeline::text::{Diagnostic, Place};
use radgate_pipeline::{ListName, Reference, Request, Scope};
use radgate_radius::{Dictionary, Pair, known};

use super::{Entry, ItemCompiler, RawItem};

/// A compiled entry of the `users` or the hints file.
#[derive(Default)]
pub(crate) struct Rule {
    pub(crate) conditions: Conditions,
    pub(crate) control: Vec<Item>,
    pub(crate) reply: Vec<Item>,
    pub(crate) falls_through: bool,
}

/// The comparisons among an entry's check items.
#[derive(Default)]
pub(crate) struct Conditions {
    tests: Vec<Test>,
    /// `Prefix` and `Suffix`: what the user name must start and end with.
    prefix: Vec<u8>,
    suffix: Vec<u8>,
    keeps_affixes: bool,
}

impl Rule {
    /// Replaces the rule with `entry`, keeping its memory.
    pub(crate) fn compile(&mut self, entry: &Entry, compiler: &mut ItemCompiler) {
        compiler.check_name(entry);
        self.conditions = Conditions::default();
        self.control.clear();
        self.reply.clear();
        self.falls_through = false;
        for item in &entry.checks {
            let Some(reference) = compiler.reference(entry, item) else {
                continue;
            };
            let id = reference.attribute.id;
            match item.symbol(entry) {
                _ if id == known::STRIP_USER_NAME => {
                    self.conditions.keeps_affixes = !compiler.flag(entry, item, &reference);
                }
                b"-=" => compiler.wrong_operator(entry, item, "`:=`, `+=` or a comparison"),
                b":=" | b"+=" => self
                    .control
                    .extend(compiler.assignment(entry, item, &reference)),
                b"=" if reference.is_setting() => self
                    .control
                    .extend(compiler.assignment(entry, item, &reference)),
                _ => {
                    let help = "a stored password or an Auth-Type is set with `:=`";
                    warn_if_misplaced(
                        compiler,
                        entry,
                        item,
                        &reference,
                        "compares it with the request",
                        help,
                    );
                    self.conditions.add(entry, item, &reference, compiler);
                }
            }
        }
        for item in &entry.replies {
            let Some(reference) = compiler.reference(entry, item) else {
                continue;
            };
            if reference.attribute.id == known::FALL_THROUGH {
                self.falls_through = compiler.flag(entry, item, &reference);
                continue;
            }
            let help = "check items go on the entry's first line";
            warn_if_misplaced(
                compiler,
                entry,
                item,
                &reference,
                "has it as a reply item",
                help,
            );
            if let Some(assignment) = compiler.assignment(entry, item, &reference) {
                if compiler.build.loader.is_linting() && self.has_reply_item_like(&assignment) {
                    compiler.build.loader.lint(
                        "repeated-item",
                        &item.name_location(entry),
                        format!(
                            "this entry has set `{}` already, and only one value is kept",
                            reference.attribute.name
                        ),
                        "`+=` adds another value",
                    );
                }
                self.reply.push(assignment);
            }
        }
    }

    fn has_reply_item_like(&self, new: &Item) -> bool {
        let sets = |item: &Item| matches!(item.operator, Operator::AddIfAbsent | Operator::Set);
        let is_same = |old: &Item| (old.attribute.id, old.tag) == (new.attribute.id, new.tag);
        sets(new) && self.reply.iter().any(|old| sets(old) && is_same(old))
    }
}

/// A stored password or an Auth-Type does nothing anywhere but in the control list.
fn warn_if_misplaced(
    compiler: &ItemCompiler,
    entry: &Entry,
    item: &RawItem,
    reference: &Reference,
    how: &str,
    help: &str,
) {
    let attribute = &reference.attribute;
    if attribute.id == known::AUTH_TYPE || (attribute.id.is_server_side() && attribute.secret) {
        compiler.build.loader.warn(|| {
            let message = format!(
                "`{}` belongs in the control list, but this entry {how}",
                attribute.name
            );
            Diagnostic::warning(&item.name_location(entry), message)
                .help(help)
                .lint("misplaced-item")
        });
    }
}

impl Conditions {
    pub(crate) fn add(
        &mut self,
        entry: &Entry,
        item: &RawItem,
        subject: &Reference,
        compiler: &ItemCompiler,
    ) {
        let affix = match subject.attribute.id {
            known::PREFIX => &mut self.prefix,
            known::SUFFIX => &mut self.suffix,
            _ => return self.tests.extend(compiler.test(entry, item, subject)),
        };
        match item.symbol(entry) {
            b"=" | b"==" => *affix = item.value.text(entry.source).into_owned(),
            _ => compiler.wrong_operator(entry, item, "`==`"),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.tests.is_empty() && self.prefix.is_empty() && self.suffix.is_empty()
    }

    fn strip_affixes(&self, request: &Request) -> Option<Pair> {
        let name = name_pair(request)?;
        let rest = name.value.strip_prefix(&self.prefix[..])?;
        let user = rest.strip_suffix(&self.suffix[..])?;
        Some(name.derive(known::STRIPPED_USER_NAME, user))
    }

    /// Whether they all hold. If so, a Prefix or Suffix is also taken off the user's name.
    pub(crate) fn hold(
        &self,
        dictionary: &Dictionary,
        request: &mut Request,
        place: &Place,
    ) -> bool {
        let mut stripped = None;
        if !(self.prefix.is_empty() && self.suffix.is_empty()) {
            stripped = self.strip_affixes(request);
            if stripped.is_none() {
                return false;
            }
        }
        let hold = self
            .tests
            .iter()
            .all(|test| test.run(dictionary, request, None, place));
        if let Some(stripped) = stripped.filter(|_| hold && !self.keeps_affixes) {
            request.lists.request.set(stripped);
        }
        hold
    }
}

/// The pair that [`Request::lookup_name`] reads.
pub(crate) fn name_pair(request: &Request) -> Option<&Pair> {
    let list = &request.lists.request;
    list.find(known::STRIPPED_USER_NAME)
        .or_else(|| list.find(known::USER_NAME))
}

/// Applies items to a list by their operators. The error says which value did not fit.
pub(crate) fn apply_items(
    items: &[Item],
    list: ListName,
    dictionary: &Dictionary,
    request: &mut Request,
    place: &Place,
) -> Result<(), String> {
    let changes = Item::evaluate_all(items, Scope::new(dictionary, request))?;
    let Some(list) = request.lists.get_mut(list) else {
        return Ok(());
    };
    let mut cursor = Cursor::at_end(list);
    for (operator, pair) in changes {
        let steers = Item::steers(pair.id);
        if cursor.apply(list, operator, pair) && steers {
            request.steered_at = Some(place.clone());
        }
    }
    Ok(())
}
