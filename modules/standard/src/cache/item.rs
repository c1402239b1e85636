//! One item of a cache's `update`: where its values come from, and where they go.

use radgate_pipeline::edit::{Amendment, Effect, Item, Operator, ValueSource, ValueText};
use radgate_pipeline::expansion::Template;
use radgate_pipeline::trace::Step;
use radgate_pipeline::{Build, Context, ListName, Reference, Request, Selection};
use radgate_radius::{AttributeId, Pair, known};
use radgate_source::{Setting, Table};

/// The attributes by which a policy and the cache talk to each other. No entry holds them.
pub(super) const STEERING: [AttributeId; 5] = [
    known::CACHE_TTL,
    known::CACHE_STATUS_ONLY,
    known::CACHE_READ_ONLY,
    known::CACHE_MERGE,
    known::CACHE_ENTRY_HITS,
];
/// Those that an entry can write to.
const LISTS: [(&str, ListName); 4] = [
    ("request", ListName::Request),
    ("reply", ListName::Reply),
    ("control", ListName::Control),
    ("session-state", ListName::SessionState),
];
const OPERATORS: [(&str, Operator); 3] = [
    (":=", Operator::SetFirst),
    ("=", Operator::AddIfAbsent),
    ("+=", Operator::Add),
];

pub(super) struct UpdateItem {
    list: ListName,
    operator: Operator,
    source: Source,
}

enum Source {
    /// Only its values are used, and not its effect.
    Attribute(Box<Amendment>),
    List(ListName),
}

/// One value of an entry.
pub(super) struct Change {
    pub(super) list: ListName,
    pub(super) operator: Operator,
    pub(super) pair: Pair,
}

impl UpdateItem {
    pub(super) fn load(setting: Setting, build: &Build) -> Option<Self> {
        let table = setting.table()?;
        let operator = table.choice("op", &OPERATORS);
        let target = (table.get("attribute"), table.get("list"));
        let source = (table.get("value"), table.get("copy"));
        table.finish();
        let (list, source) = match (target, source) {
            ((None, Some(list)), (None, Some(copy))) => {
                let lists = ListName::ALL.map(|list| (list.name(), list));
                (list.choice(&LISTS)?, Source::List(copy.choice(&lists)?))
            }
            ((Some(name), None), (Some(value), None)) => {
                let target = load_target(name, build)?;
                let text = ValueText {
                    text: value.string()?.as_bytes(),
                    expands: true,
                    location: &value.location(),
                };
                let item = Item::compile(&target, Operator::Add, text, build)?;
                Source::of_attribute(target, ValueSource::Written(item))
            }
            ((Some(name), None), (None, Some(copy))) => {
                let target = load_target(name, build)?;
                let selection = Selection::compile(copy.string()?, &copy.location(), build)?;
                Source::of_attribute(target, ValueSource::Attribute(selection))
            }
            _ => return report_wrong_keys(&table),
        };
        Some(Self {
            list,
            operator,
            source,
        })
    }

    pub(super) fn template(&self) -> Option<&Template> {
        match &self.source {
            Source::Attribute(amendment) => amendment.template(),
            Source::List(_) => None,
        }
    }

    /// As in FreeRADIUS, a value that does not fit its attribute is left out of the entry.
    pub(super) fn evaluate(&self, context: Context, request: &mut Request) -> Vec<Change> {
        let mut pairs = match &self.source {
            Source::List(list) => request.lists.get(*list).to_vec(),
            Source::Attribute(amendment) => {
                let values = amendment.evaluate(context.scope(request));
                values.unwrap_or_else(|error| {
                    request.trace(None, || Step::Note(format!("not cached: {error}")));
                    Vec::new()
                })
            }
        };
        pairs.retain(|pair| !STEERING.contains(&pair.id));
        let change = |pair| Change {
            list: self.list,
            operator: self.operator,
            pair,
        };
        pairs.into_iter().map(change).collect()
    }
}

impl Source {
    /// With the list that it is for.
    fn of_attribute(target: Reference, source: ValueSource) -> (ListName, Self) {
        let list = target.list;
        let amendment = Amendment {
            target,
            effect: Effect::Apply(Operator::Add),
            source: Some(source),
        };
        (list, Self::Attribute(Box::new(amendment)))
    }
}

fn load_target(name: Setting, build: &Build) -> Option<Reference> {
    let target = Reference::compile(name.string()?, &name.location(), build)?;
    if target.is_virtual() || LISTS.iter().all(|(_, list)| *list != target.list) {
        name.error("a cache sets only attributes of request, reply, control and session-state");
        return None;
    }
    Some(target)
}

fn report_wrong_keys<T>(table: &Table) -> Option<T> {
    let message =
        "an item of `update` has `attribute` with `value` or `copy`, or `list` with `copy`";
    table.loader().error(&table.location(), message);
    None
}
