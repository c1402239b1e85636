use radgate_pipeline::edit::{
    ConversionError, Cursor, Item, Operator, decides_reply, keep_repeats,
};
use radgate_pipeline::matching::Test;
use radgate_pipeline::trace::Step;
use radgate_pipeline::{Code, ListName, Reference, Request, Scope};
use radgate_radius::{Dictionary, Pair, known};
use radgate_source::Place;

use super::entry::{Entry, RawItem};
use super::item::{ItemCompiler, ItemLints};

/// A compiled entry of the `users` or the hints file.
#[derive(Default)]
pub(crate) struct Rule {
    pub(crate) conditions: Conditions,
    pub(crate) control: Vec<Item>,
    pub(crate) reply: Vec<Item>,
    /// The reply items with `!*`. They work on what the list had before this entry.
    pub(crate) removals: Vec<Reference>,
    pub(crate) falls_through: bool,
    /// Some of them need [`keep_repeats`].
    pub(crate) repeats_reply_items: bool,
}

/// The comparisons among an entry's check items.
#[derive(Default)]
pub(crate) struct Conditions {
    tests: Vec<Test>,
    /// `Prefix` and `Suffix`: what the user name must start and end with.
    prefix: Vec<u8>,
    suffix: Vec<u8>,
    keeps_affixes: bool,
    /// `Expiration == DATE`, which holds until then.
    expiration: Option<Pair>,
}

impl Rule {
    /// Replaces the rule with `entry`, keeping its memory.
    pub(crate) fn compile(&mut self, entry: &Entry, compiler: &mut ItemCompiler) {
        compiler.check_name(entry);
        self.conditions = Conditions::default();
        self.control.clear();
        self.reply.clear();
        self.removals.clear();
        self.falls_through = false;
        self.repeats_reply_items = false;
        for item in &entry.checks {
            let Some(reference) = compiler.reference(entry, item) else {
                continue;
            };
            let symbol = item.symbol(entry);
            let lints = ItemLints::new(entry, item, &reference, compiler);
            if reference.attribute.id == known::STRIP_USER_NAME {
                self.conditions.keeps_affixes = !compiler.flag(entry, item, &reference);
            } else if symbol == b"-=" {
                compiler.wrong_operator(entry, item, "`:=`, `+=` or a comparison");
            } else if matches!(symbol, b":=" | b"+=") || (symbol == b"=" && reference.is_setting())
            {
                lints.check_control_item();
                if let Some(assignment) = compiler.assignment(entry, item, &reference) {
                    if lints.are_enabled() && repeats(&assignment, &self.control) {
                        lints.check_repeat();
                    }
                    self.control.push(assignment);
                }
            } else {
                lints.check_comparison();
                self.conditions.add(entry, item, &reference, compiler);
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
            if item.symbol(entry) == b"!*" {
                self.removals.push(Reference::clone(&reference));
                continue;
            }
            let lints = ItemLints::new(entry, item, &reference, compiler);
            lints.check_reply_item();
            if let Some(assignment) = compiler.assignment(entry, item, &reference) {
                if repeats(&assignment, &self.reply) {
                    self.repeats_reply_items = true;
                    lints.check_repeat();
                }
                self.reply.push(assignment);
            }
        }
    }

    /// Applies the control items, and the reply items to `output`.
    pub(crate) fn apply(
        &self,
        output: ListName,
        dictionary: &Dictionary,
        request: &mut Request,
        place: &Place,
    ) -> Result<(), ConversionError> {
        apply_items(
            &self.control,
            &[],
            ListName::Control,
            dictionary,
            request,
            place,
        )?;
        apply_items(
            &self.reply,
            &self.removals,
            output,
            dictionary,
            request,
            place,
        )
    }
}

/// Whether `new` has `=` or `:=`, and would meet a value that one of the `earlier` items gives.
pub(crate) fn repeats(new: &Item, earlier: &[Item]) -> bool {
    let sets = |item: &Item| matches!(item.operator, Operator::AddIfAbsent | Operator::Set);
    let gives = |old: &Item| sets(old) || old.operator == Operator::Add;
    let is_same = |old: &Item| (old.attribute.id, old.tag) == (new.attribute.id, new.tag);
    sets(new) && earlier.iter().any(|old| is_same(old) && gives(old))
}

impl Conditions {
    pub(crate) fn add(
        &mut self,
        entry: &Entry,
        item: &RawItem,
        subject: &Reference,
        compiler: &ItemCompiler,
    ) {
        if subject.attribute.id == known::EXPIRATION
            && item.symbol(entry) == b"=="
            && !item.expands(entry)
        {
            let date = compiler.literal(entry, item, subject);
            let dates = date.map(|date| Pair::from_octets(known::EXPIRATION, date));
            let dates = dates.into_iter().chain(self.expiration.take());
            self.expiration = dates.min_by_key(Pair::as_integer);
            return;
        }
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
        self.tests.is_empty()
            && self.expiration.is_none()
            && self.prefix.is_empty()
            && self.suffix.is_empty()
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
        if let Some(end) = &self.expiration {
            let now = request.time;
            let holds = end
                .as_integer()
                .is_some_and(|end| now.as_second() <= end.into());
            request.trace(Some(place), || Step::Condition {
                test: format!("Expiration == {}", dictionary.describe_value(end)),
                found: format!("{now:.0}"),
                holds,
            });
            if !holds {
                return false;
            }
        }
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

/// Makes the removals from a list, and then applies the items by their operators.
pub(crate) fn apply_items(
    items: &[Item],
    removals: &[Reference],
    list: ListName,
    dictionary: &Dictionary,
    request: &mut Request,
    place: &Place,
) -> Result<(), ConversionError> {
    let mut changes = Item::evaluate_all(items, Scope::new(dictionary, request))?;
    let Some(list) = request.lists.get_mut(list) else {
        return Ok(());
    };
    for removal in removals {
        list.retain(|pair| !removal.names(pair));
    }
    keep_repeats(&mut changes, list);
    let mut cursor = Cursor::at_end(list);
    for (operator, pair) in changes {
        let decides = decides_reply(pair.id);
        if cursor.apply(list, operator, pair) && decides {
            request.decided_at = Some(place.clone());
        }
    }
    Ok(())
}

/// Logs that an item of the entry at `place` cannot be applied, and fails the module.
pub(crate) fn fail_at(place: &Place, error: &ConversionError, request: &mut Request) -> Code {
    tracing::error!("{place}: {error}");
    request.set_cause_at(place, error.to_string());
    Code::Fail
}
