//! The items that change a list: compiling them, working out their values, and applying them.

use std::sync::Arc;

use radgate_radius::codec::MAX_TAG;
use radgate_radius::text_form::TextError;
use radgate_radius::{Attribute, AttributeId, DataType, Dictionary, Octets, Pair, PairList, known};
use smallvec::SmallVec;

use crate::expansion::{Template, Text};
pub use crate::literal::{ConversionError, ValueText, literal_value};
use crate::matching::{Comparison, Pattern};
use crate::reference::convert;
pub use crate::request::{Cursor, Operator, decides_reply};
use crate::{Build, Index, Reference, Scope, Selection};

/// `Attribute operator value`, compiled.
pub struct Item {
    pub attribute: Arc<Attribute>,
    pub tag: u8,
    pub operator: Operator,
    pub value: ItemValue,
}

pub enum ItemValue {
    Fixed(Octets),
    Expanded(Template),
}

/// The values of a block of items, ready to apply.
pub type Changes = SmallVec<[(Operator, Pair); 4]>;

/// Why text from a store or a program is not a list of items. It never quotes a value.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChangesError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("{attribute} has `{symbol}`, and needs `=`, `:=` or `+=`")]
    Operator {
        attribute: Box<str>,
        symbol: &'static str,
    },
}

impl Item {
    pub fn compile(
        target: &Reference,
        mut operator: Operator,
        value: ValueText,
        build: &Build,
    ) -> Option<Self> {
        let attribute = target.attribute.clone();
        if target.is_clock() {
            let message = format!("`{}` can only be compared", attribute.name);
            build.loader.error(value.location, message);
            return None;
        }
        // A message is for people to read, and may well have typographic quotes.
        if attribute.id != known::REPLY_MESSAGE && !attribute.is_secret_value(value.text) {
            build.loader.warn_of_lookalike(value.location);
        }
        let (tag, text) = match split_tag(value.text) {
            Some((tag, text)) if attribute.tagged && target.tag.is_none() => (tag, text),
            _ => (target.tag.unwrap_or(0), value.text),
        };
        let template = if value.expands && text.contains(&b'%') {
            Some(Template::compile_value(
                &attribute,
                text,
                value.location,
                build,
            )?)
        } else {
            None
        };
        let literal = match &template {
            Some(template) => template.as_literal(),
            None => Some(text),
        };
        if attribute.id == known::PROXY_TO_REALM
            && let Some(pool) = literal.and_then(|realm| realm.strip_prefix(b"pool:"))
        {
            (build.use_pool)(&String::from_utf8_lossy(pool));
        }
        let value = match literal {
            Some([]) if operator == Operator::Remove => {
                operator = Operator::RemoveAll;
                ItemValue::Fixed(Octets::new())
            }
            Some(text) => {
                ItemValue::Fixed(literal_value(&attribute, text, tag, value.location, build)?)
            }
            None => ItemValue::Expanded(template?),
        };
        if operator == Operator::Remove && attribute.data_type == DataType::Ipv6Prefix {
            operator = Operator::RemovePrefix;
        }
        Some(Self {
            attribute,
            tag,
            operator,
            value,
        })
    }

    pub fn template(&self) -> Option<&Template> {
        match &self.value {
            ItemValue::Expanded(template) => Some(template),
            ItemValue::Fixed(_) => None,
        }
    }

    /// Expands and converts every item.
    pub fn evaluate_all(items: &[Self], scope: Scope) -> Result<Changes, ConversionError> {
        let mut changes = Changes::new();
        for item in items {
            changes.push((item.operator, item.evaluate(scope)?));
        }
        Ok(changes)
    }

    fn evaluate(&self, scope: Scope) -> Result<Pair, ConversionError> {
        let template = match &self.value {
            ItemValue::Fixed(value) => {
                return Ok(Pair::new(self.attribute.id, value).with_tag(self.tag));
            }
            ItemValue::Expanded(template) => template,
        };
        let expanded = template.expand(scope);
        let value = self
            .attribute
            .parse(&expanded.text, self.tag)
            .map_err(|error| {
                ConversionError::new(&self.attribute, &expanded.text, expanded.secret, error)
            })?;
        let mut pair = Pair::from_octets(self.attribute.id, value).with_tag(self.tag);
        pair.tainted = expanded.secret;
        Ok(pair)
    }
}

/// Reads items such as `Filter-Id := "staff"` that come from a store or a program. Nothing in
/// them is expanded.
pub fn parse_changes(dictionary: &Dictionary, text: &[u8]) -> Result<Changes, ChangesError> {
    let items = dictionary.parse_comparisons(text)?;
    let mut changes = Changes::new();
    for item in items {
        let operator = Operator::from_symbol(item.operator.as_bytes()).ok_or_else(|| {
            ChangesError::Operator {
                attribute: item.attribute.name.clone(),
                symbol: item.operator,
            }
        })?;
        changes.push((operator, item.to_pair()?));
    }
    Ok(changes)
}

/// Applies the items of one entry in a store, with new attributes going to the list's end.
pub fn apply_changes(mut changes: Changes, list: &mut PairList) {
    keep_repeats(&mut changes, list);
    let mut cursor = Cursor::at_end(list);
    for (operator, pair) in changes {
        cursor.apply(list, operator, pair);
    }
}

/// As in FreeRADIUS, an attribute that `list` lacks gets all the values that one entry has for it,
/// if a packet may have several.
pub fn keep_repeats(changes: &mut Changes, list: &PairList) {
    for (operator, pair) in changes {
        let sets = matches!(operator, Operator::AddIfAbsent | Operator::Set);
        let is_same = |old: &Pair| (old.id, old.tag) == (pair.id, pair.tag);
        if sets && may_repeat(pair.id) && !list.iter().any(is_same) {
            *operator = Operator::Add;
        }
    }
}

/// Whether one entry of a store can give an attribute several values without `+=`.
pub fn may_repeat(id: AttributeId) -> bool {
    !id.is_server_side() && !id.is_single()
}

/// Splits `:1:VLAN`.
pub fn split_tag(text: &[u8]) -> Option<(u8, &[u8])> {
    let rest = text.strip_prefix(b":")?;
    let end = rest.iter().position(|byte| !byte.is_ascii_digit())?;
    let tag = str::from_utf8(&rest[..end]).ok()?.parse().ok()?;
    (rest[end] == b':' && tag <= MAX_TAG).then(|| (tag, &rest[end + 1..]))
}

/// An item that does more than add or remove a written value: a filter, a limit or a copy.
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
    /// `:=` on one instance.
    SetAt(Index),
    /// `!*` on one instance.
    ClearAt(Index),
    /// `-=` on one instance.
    RemoveAt(Index),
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
    pub fn evaluate(&self, scope: Scope) -> Result<Vec<Pair>, ConversionError> {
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

    fn copy(&self, source: &Reference, pair: &Pair) -> Result<Pair, ConversionError> {
        let (from, to) = (&source.attribute, &self.target.attribute);
        let tag = self
            .target
            .tag
            .unwrap_or(if to.tagged { pair.tag } else { 0 });
        let secret = from.is_secret_value(&pair.value) || pair.tainted;
        let value = convert(from, &pair.value, to, tag).map_err(|error| {
            let mut text = Text::new();
            from.print(&pair.value, &mut text);
            ConversionError::new(to, &text, secret, error)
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
            Effect::SetAt(index) => {
                for pair in values {
                    match self.position_of(*index, list) {
                        Some(position) => list[position] = pair,
                        None => _ = cursor.apply(list, Operator::Add, pair),
                    }
                    wrote = true;
                }
            }
            Effect::ClearAt(index) => {
                if let Some(position) = self.position_of(*index, list) {
                    cursor.remove_at(list, position);
                }
            }
            Effect::RemoveAt(index) => {
                for unwanted in values {
                    if let Some(position) = self.position_of(*index, list)
                        && self.fails(&list[position], Comparison::NotEqual, &unwanted)
                    {
                        cursor.remove_at(list, position);
                    }
                }
            }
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

    fn position_of(&self, index: Index, list: &PairList) -> Option<usize> {
        let mut positions = (0..list.len()).filter(|at| self.target.names(&list[*at]));
        match index {
            Index::First | Index::All => positions.next(),
            Index::At(number) => positions.nth(number),
            Index::Last => positions.next_back(),
        }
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
