//! Some of an attribute's instances, and their values as another attribute's.

use std::borrow::Cow;

use radgate_radius::text::{Append, append_hex};
use radgate_radius::value::ValueError;
use radgate_radius::{Attribute, DataType, Octets, Pair};
use smallvec::SmallVec;

use crate::expansion::Text;
use crate::{Build, Reference, Scope};
use radgate_source::Location;

/// `[list:]Name[:tag]`, perhaps with `[2]`, `[n]` or `[*]`.
#[derive(Clone, Debug)]
pub struct Selection {
    pub reference: Reference,
    pub index: Index,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Index {
    First,
    /// Counted from 0.
    At(usize),
    Last,
    All,
}

impl Selection {
    pub fn compile(text: &str, location: &Location, build: &Build) -> Option<Self> {
        let (name, index) = match text.split_once('[') {
            None => (text, Some(Index::First)),
            Some((name, "*]")) => (name, Some(Index::All)),
            Some((name, "n]")) => (name, Some(Index::Last)),
            Some((name, rest)) => {
                let number = rest.strip_suffix(']').and_then(|text| text.parse().ok());
                (name, number.map(Index::At))
            }
        };
        let reference = Reference::compile(name, location, build)?;
        let problem = match index {
            _ if reference.is_clock() => format!("`{name}` can only be compared with a literal"),
            Some(index) => return Some(Self { reference, index }),
            None => "an index is written `[0]`, `[n]` or `[*]`".to_owned(),
        };
        build.loader.error(location, problem);
        None
    }

    pub fn pairs<'a>(&'a self, scope: Scope<'a>) -> SmallVec<[Cow<'a, Pair>; 2]> {
        self.index.pick(&self.reference, scope)
    }
}

impl Index {
    pub(crate) fn pick<'a>(
        self,
        reference: &'a Reference,
        scope: Scope<'a>,
    ) -> SmallVec<[Cow<'a, Pair>; 2]> {
        let chosen = match self {
            Self::First => reference.first(scope),
            Self::At(position) => reference.all(scope).nth(position),
            Self::Last => reference.all(scope).last(),
            Self::All => return reference.all(scope).collect(),
        };
        chosen.into_iter().collect()
    }
}

/// A value of `from` as one of `to`. Bytes and numbers keep their meaning; the rest goes by its text.
pub(crate) fn convert(
    from: &Attribute,
    value: &[u8],
    to: &Attribute,
    tag: u8,
) -> Result<Octets, ValueError> {
    let is_bytes = matches!(from.data_type, DataType::String | DataType::Octets);
    let wants_number =
        to.data_type.is_unsigned() || matches!(to.data_type, DataType::Signed | DataType::Date);
    let mut text = Text::new();
    match (to.data_type, from.number(value)) {
        (DataType::String | DataType::Octets, _) if is_bytes && value.is_empty() => {}
        (DataType::String, _) if is_bytes => text.append_bytes(value),
        (DataType::Octets, _) if is_bytes => {
            text.append_bytes(b"0x");
            append_hex(value, &mut text);
        }
        (_, Some(number)) if wants_number => text.append_display(number),
        _ => from.print(value, &mut text),
    }
    to.parse(&text, tag)
}
