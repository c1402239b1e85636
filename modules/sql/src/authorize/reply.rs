//! What the rows of a reply table do to the reply.

use foldhash::HashSet;
use parking_lot::Mutex;
use radgate_pipeline::edit::{Amendment, Changes, Cursor, Effect, Operator, apply_changes};
use radgate_pipeline::matching::Comparison;
use radgate_pipeline::trace::Step;
use radgate_pipeline::{Reference, Request};
use radgate_radius::text::escaped;
use radgate_radius::{DataType, Dictionary, Pair, PairList, known};

use super::item::{Item, ItemError};

const MAX_REPORTED: usize = 1024;

/// The reply items of one user or group.
#[derive(Default)]
pub(super) struct Replies {
    /// They work on what the reply had before this entry.
    filters: Vec<(Amendment, Vec<Pair>)>,
    changes: Changes,
    /// They work on the entry's own values too.
    amendments: Vec<(Amendment, Vec<Pair>)>,
    pub(super) falls_through: Option<bool>,
}

/// Rows that look as if they added an attribute, and do not. The log names one row for each
/// attribute and operator, as a billing system writes the same mistake for every customer.
#[derive(Default)]
pub(super) struct IneffectiveRows(Mutex<HashSet<Vec<u8>>>);

impl Replies {
    /// Gives false for a row with a comparison, which adds nothing.
    pub(super) fn read(&mut self, item: &Item, dictionary: &Dictionary) -> Result<bool, ItemError> {
        let target = item.reference(dictionary)?;
        let comparison = Comparison::from_symbol(item.symbol());
        let operator = Operator::from_symbol(item.symbol());
        if target.attribute.id == known::FALL_THROUGH
            && (operator.is_some() || comparison.is_some())
        {
            self.falls_through = Some(value(item, &target)?.as_integer() != Some(0));
            return Ok(true);
        }
        if let Some(operator) = operator {
            self.changes.push((operator, value(item, &target)?));
            return Ok(true);
        }
        let (list, effect) = match comparison {
            Some(Comparison::Absent) => (&mut self.filters, Effect::Clear),
            Some(Comparison::Equal) => (&mut self.filters, Effect::Keep(Comparison::Equal)),
            Some(limit @ (Comparison::LessOrEqual | Comparison::GreaterOrEqual)) => {
                (&mut self.amendments, Effect::Limit(limit))
            }
            Some(_) => return Ok(false),
            None if item.symbol() == b"^=" => (&mut self.amendments, Effect::Prepend),
            None => return Err(item.bad_operator()),
        };
        let values = match effect {
            Effect::Clear => Vec::new(),
            _ => vec![value(item, &target)?],
        };
        let amendment = Amendment {
            target,
            effect,
            source: None,
        };
        list.push((amendment, values));
        Ok(comparison != Some(Comparison::Equal))
    }

    pub(super) fn apply(self, reply: &mut PairList) {
        amend(self.filters, reply);
        apply_changes(self.changes, reply);
        amend(self.amendments, reply);
    }
}

impl IneffectiveRows {
    pub(super) fn report(&self, item: &Item, place: &str, request: &mut Request) {
        let message = || {
            let name = escaped(item.name());
            let cause = match item.operator.trim_ascii() {
                b"" => "it has no operator".into(),
                symbol => format!("`{}` compares", escaped(symbol)),
            };
            format!("{place} adds no {name} to the reply, as {cause}; `=`, `:=` and `+=` add")
        };
        request.trace(None, || Step::Note(message()));
        let mut reported = self.0.lock();
        if reported.len() < MAX_REPORTED && reported.insert([item.name(), item.symbol()].concat()) {
            tracing::warn!("{}", message());
        }
    }
}

fn amend(amendments: Vec<(Amendment, Vec<Pair>)>, reply: &mut PairList) {
    for (amendment, values) in amendments {
        let mut cursor = Cursor::at_end(reply);
        amendment.apply(values, reply, &mut cursor);
    }
}

fn value(item: &Item, target: &Reference) -> Result<Pair, ItemError> {
    let attribute = &target.attribute;
    let is_text = attribute.data_type == DataType::String;
    if is_text && !attribute.secret && attribute.id != known::USER_NAME {
        item.pair(target, &item.unescaped())
    } else {
        item.pair(target, &item.text())
    }
}
