//! Changing a list: items, their operators, and where new ones go.

mod amendment;
mod cursor;
mod slips;

use std::sync::Arc;

use radgate_radius::codec::MAX_TAG;
use radgate_radius::text::escaped;
use radgate_radius::value::ValueError;
use radgate_radius::{Attribute, AttributeId, DataType, Dictionary, Octets, Pair, PairList, known};
use smallvec::SmallVec;

pub use self::amendment::{Amendment, Effect, ValueSource};
pub use self::cursor::Cursor;
use crate::expansion::Template;
use crate::{Build, Reference, Scope};
use radgate_source::{Diagnostic, Location};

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Operator {
    /// `=`
    AddIfAbsent,
    /// `:=`
    Set,
    /// `:=` in a group, which leaves the later instances alone as unlang does. Without a tag, it
    /// sees every tag.
    SetFirst,
    /// `+=`
    Add,
    /// `-=`
    Remove,
    /// `-=` on an IPv6 prefix, whose zeros at the end are optional (RFC 3162 section 2.3).
    RemovePrefix,
    /// `-= ""`
    RemoveAll,
}

/// A value as it stands in a file, with its escapes already read.
pub struct ValueText<'a> {
    pub text: &'a [u8],
    pub expands: bool,
    pub location: &'a Location,
}

/// The values of a block of items, ready to apply.
pub type Changes = SmallVec<[(Operator, Pair); 4]>;

impl Operator {
    pub fn from_symbol(symbol: &[u8]) -> Option<Self> {
        match symbol {
            b"=" => Some(Self::AddIfAbsent),
            b":=" => Some(Self::Set),
            b"+=" => Some(Self::Add),
            b"-=" => Some(Self::Remove),
            _ => None,
        }
    }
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

    /// Whether the item decides how the request is answered, so that its place is worth logging.
    pub fn steers(id: AttributeId) -> bool {
        id == known::AUTH_TYPE || id == known::RESPONSE_PACKET_TYPE
    }

    pub fn template(&self) -> Option<&Template> {
        match &self.value {
            ItemValue::Expanded(template) => Some(template),
            ItemValue::Fixed(_) => None,
        }
    }

    /// Expands and converts every item. The error says which value did not fit, and why.
    pub fn evaluate_all(items: &[Self], scope: Scope) -> Result<Changes, String> {
        let mut changes = Changes::new();
        for item in items {
            changes.push((item.operator, item.evaluate(scope)?));
        }
        Ok(changes)
    }

    fn evaluate(&self, scope: Scope) -> Result<Pair, String> {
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
            .map_err(|error| misfit(&self.attribute, &expanded.text, expanded.secret, &error))?;
        let mut pair = Pair::from_octets(self.attribute.id, value).with_tag(self.tag);
        pair.tainted = expanded.secret;
        Ok(pair)
    }
}

/// Reads items such as `Filter-Id := "staff"` that come from a store or a program. Nothing in
/// them is expanded.
pub fn parse_changes(dictionary: &Dictionary, text: &[u8]) -> Result<Changes, String> {
    let items = dictionary
        .parse_comparisons(text)
        .map_err(|error| error.message)?;
    let mut changes = Changes::new();
    for item in items {
        let operator = Operator::from_symbol(item.operator.as_bytes()).ok_or_else(|| {
            let (name, symbol) = (&item.attribute.name, item.operator);
            format!("{name} has `{symbol}`, and needs `=`, `:=` or `+=`")
        })?;
        changes.push((operator, item.to_pair().map_err(|error| error.message)?));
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

/// Reads a literal as the attribute's type, and reports if it does not fit.
pub fn literal_value(
    attribute: &Attribute,
    text: &[u8],
    tag: u8,
    location: &Location,
    build: &Build,
) -> Option<Octets> {
    let error = match attribute.parse(text, tag) {
        Ok(value) => {
            slips::warn_of(attribute, text, &value, location, build.loader);
            return Some(value);
        }
        Err(_) if build.loader.has_given_up() => return None,
        Err(error) => error,
    };
    let mut diagnostic = Diagnostic::error(location, misfit(attribute, text, false, &error));
    if matches!(error, ValueError::Expected(_)) {
        let mut names: Vec<_> = attribute.value_names().collect();
        names.sort_unstable();
        diagnostic = diagnostic.choices(&String::from_utf8_lossy(text), names);
    }
    build
        .loader
        .report(diagnostic.hiding_if(attribute.is_secret_value(text)));
    None
}

fn misfit(attribute: &Attribute, text: &[u8], secret: bool, error: &ValueError) -> String {
    let name = &attribute.name;
    if secret || attribute.is_secret_value(text) {
        return format!("the value does not fit {name}: {error}");
    }
    let ellipsis = if text.len() > 64 { "..." } else { "" };
    let shown = escaped(&text[..text.len().min(64)]);
    format!("`{shown}{ellipsis}` does not fit {name}: {error}")
}

/// Splits `:1:VLAN`.
pub fn split_tag(text: &[u8]) -> Option<(u8, &[u8])> {
    let rest = text.strip_prefix(b":")?;
    let end = rest.iter().position(|byte| !byte.is_ascii_digit())?;
    let tag = str::from_utf8(&rest[..end]).ok()?.parse().ok()?;
    (rest[end] == b':' && tag <= MAX_TAG).then(|| (tag, &rest[end + 1..]))
}
