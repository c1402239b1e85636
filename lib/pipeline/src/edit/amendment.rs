//! Items that do more than add or remove a written value: filters, limits and copies.

use radgate_radius::{Pair, PairList};

use super::{Cursor, Item, Operator, misfit};
use crate::expansion::{Template, Text};
use crate::matching::{Comparison, Pattern};
use crate::selection::convert;
use crate::{Reference, Scope, Selection};

pub struct Amendment {
    pub target: Reference,
    pub effect: Effect,
    /// `None` for the effects that need no value.
    pub source: Option<ValueSource>,
}

pub enum Effect {
    Apply(Operator),
    /// `^=`
    Prepend,
    /// `!*`
    Clear,
    /// `==` and `!=`
    Keep(Comparison),
    /// `<`, `<=`, `>` and `>=`
    Limit(Comparison),
    /// `=~`
    KeepMatching(Pattern),
    /// `!~`
    RemoveMatching(Pattern),
}

pub enum ValueSource {
    Written(Item),
    Attribute(Selection),
}

impl Amendment {
    pub fn template(&self) -> Option<&Template> {
        match &self.source {
            Some(ValueSource::Written(item)) => item.template(),
            _ => None,
        }
    }

    /// The values to [`Self::apply`]. An absent attribute gives none.
    pub fn evaluate(&self, scope: Scope) -> Result<Vec<Pair>, String> {
        match &self.source {
            None => Ok(Vec::new()),
            Some(ValueSource::Written(item)) => Ok(vec![item.evaluate(scope)?]),
            Some(ValueSource::Attribute(selection)) => selection
                .pairs(scope)
                .iter()
                .map(|pair| self.copy(&selection.reference, pair))
                .collect(),
        }
    }

    fn copy(&self, source: &Reference, pair: &Pair) -> Result<Pair, String> {
        let (from, to) = (&source.attribute, &self.target.attribute);
        let tag = self
            .target
            .tag
            .unwrap_or(if to.tagged { pair.tag } else { 0 });
        let secret = from.is_secret_value(&pair.value) || pair.tainted;
        let value = convert(from, &pair.value, to, tag).map_err(|error| {
            let mut text = Text::new();
            from.print(&pair.value, &mut text);
            misfit(to, &text, secret, &error)
        })?;
        let mut copy = Pair::from_octets(to.id, value).with_tag(tag);
        copy.tainted = secret;
        Ok(copy)
    }

    /// Returns whether it wrote a value.
    pub fn apply(&self, values: Vec<Pair>, list: &mut PairList, cursor: &mut Cursor) -> bool {
        let target = &self.target;
        let mut wrote = false;
        match &self.effect {
            Effect::Apply(operator) => {
                for pair in values {
                    wrote |= cursor.apply(list, *operator, pair);
                }
            }
            Effect::Prepend => {
                wrote = !values.is_empty();
                cursor.prepend(list, values);
            }
            Effect::Clear => cursor.remove(list, 0, |pair| target.names(pair)),
            Effect::Keep(comparison) => {
                for wanted in values {
                    cursor.remove(list, 0, |pair| self.fails(pair, *comparison, &wanted));
                }
            }
            Effect::Limit(comparison) => {
                for limit in values {
                    wrote |= self.limit(*comparison, limit, list, cursor);
                }
            }
            Effect::KeepMatching(pattern) => {
                cursor.remove(list, 0, |pair| {
                    target.names(pair) && !self.matches(pair, pattern)
                });
            }
            Effect::RemoveMatching(pattern) => {
                cursor.remove(list, 0, |pair| {
                    target.names(pair) && self.matches(pair, pattern)
                });
            }
        }
        wrote
    }

    fn limit(
        &self,
        comparison: Comparison,
        limit: Pair,
        list: &mut PairList,
        cursor: &mut Cursor,
    ) -> bool {
        if !list.iter().any(|pair| self.target.names(pair)) {
            return cursor.apply(list, Operator::Add, limit);
        }
        let mut wrote = false;
        for pair in list.iter_mut() {
            if self.fails(pair, comparison, &limit) {
                *pair = limit.clone().with_tag(pair.tag);
                wrote = true;
            }
        }
        wrote
    }

    fn fails(&self, pair: &Pair, comparison: Comparison, right: &Pair) -> bool {
        self.target.names(pair)
            && !comparison.allows(self.target.attribute.compare(&pair.value, &right.value))
    }

    fn matches(&self, pair: &Pair, pattern: &Pattern) -> bool {
        let mut text = Text::new();
        self.target.attribute.print(&pair.value, &mut text);
        pattern.is_match(&text)
    }
}
