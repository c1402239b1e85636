//! One call as it goes to a shim, and the attributes that come back as text.

use std::ops::Range;
use std::sync::Arc;

use memchr::memmem;
use radgate_pipeline::ListName;
use radgate_radius::text::{Append, HIDDEN, append_hex};
use radgate_radius::value::ValueError;
use radgate_radius::{Attribute, AttributeId, DataType, Dictionary, Pair};

use crate::wire::{begin_field, end_field, put_field};

/// The lists that a script can see, in the order in which both shims have them.
pub(crate) const LISTS: [ListName; 6] = [
    ListName::Request,
    ListName::Reply,
    ListName::Control,
    ListName::SessionState,
    ListName::ProxyRequest,
    ListName::ProxyReply,
];

const VENDOR_SPECIFIC: u32 = 26;
const MAX_LOGGED_OCTETS: usize = 2048;

#[derive(Default)]
pub(crate) struct Message {
    pub(crate) octets: Vec<u8>,
    /// Where the name and the value of each attribute stand in `octets`.
    pairs: Vec<(ListName, Range<usize>, Range<usize>)>,
    secrets: Vec<Range<usize>>,
}

/// An attribute's name and its value, as a script has them.
pub(crate) type TextPair<'a> = (&'a [u8], &'a [u8]);

/// Why attributes cannot pass between a request and a script. It never quotes a value.
#[derive(Debug, thiserror::Error)]
pub(crate) enum AttributeError {
    #[error("the script's value does not fit {0}: {1}")]
    Value(Box<str>, ValueError),
    #[error("{0} is not UTF-8, so Python cannot be given it")]
    NotUtf8(String),
    #[error("the script gave {0} the operator `{1}`, which cannot change a list")]
    Operator(Box<str>, &'static str),
}

/// Turns what a script has set into attributes.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'a> {
    pub(crate) instance: &'a str,
    pub(crate) dictionary: &'a Dictionary,
    pub(crate) message: &'a Message,
}

impl Message {
    pub(crate) fn new() -> Self {
        Self {
            octets: Vec::with_capacity(768),
            pairs: Vec::with_capacity(16),
            secrets: Vec::new(),
        }
    }

    /// Appends the name and the value as fields, with `prefix` before each.
    pub(crate) fn put_pair(
        &mut self,
        dictionary: &Dictionary,
        list: ListName,
        pair: &Pair,
        prefix: &[u8],
    ) -> TextPair<'_> {
        let attribute = dictionary.by_id(pair.id);
        let (id, octets) = match attribute {
            Some(_) => (pair.id, &pair.value[..]),
            None => unwrapped(pair),
        };
        let name = self.put_with(prefix, |out| match attribute {
            Some(attribute) if attribute.tagged => {
                out.append_display(format_args!("{}:{}", attribute.name, pair.tag));
            }
            Some(attribute) => out.append_bytes(attribute.name.as_bytes()),
            None => out.append_display(id),
        });
        let value = self.put_with(prefix, |out| match attribute {
            Some(attribute) => attribute.print(octets, out),
            None => {
                out.append_bytes(b"0x");
                append_hex(octets, out);
            }
        });
        if dictionary.is_secret(pair) && !value.is_empty() {
            self.secrets.push(value.clone());
        }
        self.pairs.push((list, name.clone(), value.clone()));
        (&self.octets[name], &self.octets[value])
    }

    /// Appends a field that is no attribute.
    pub(crate) fn put_text(&mut self, text: &[u8], is_secret: bool) {
        put_field(&mut self.octets, text);
        if is_secret && !text.is_empty() {
            let end = self.octets.len();
            self.secrets.push(end - text.len()..end);
        }
    }

    fn put_with(&mut self, prefix: &[u8], write: impl FnOnce(&mut Vec<u8>)) -> Range<usize> {
        self.octets.extend_from_slice(prefix);
        let start = begin_field(&mut self.octets);
        write(&mut self.octets);
        end_field(&mut self.octets, start);
        start..self.octets.len()
    }

    /// What the script was given of a list, in the list's order.
    pub(crate) fn pairs_of(&self, wanted: ListName) -> impl Iterator<Item = TextPair<'_>> {
        let pairs = self.pairs.iter().filter(move |(list, ..)| *list == wanted);
        pairs.map(|(_, name, value)| (&self.octets[name.clone()], &self.octets[value.clone()]))
    }

    /// What a script has said during this call, without the secrets that it was given.
    pub(crate) fn loggable(&self, text: &[u8]) -> String {
        let mut shown = Vec::new();
        let mut rest = text;
        while let [first, after @ ..] = rest
            && shown.len() < MAX_LOGGED_OCTETS
        {
            let here = self.secrets().filter(|secret| rest.starts_with(secret));
            match here.map(<[u8]>::len).max() {
                Some(length) => {
                    shown.extend_from_slice(HIDDEN.as_bytes());
                    rest = &rest[length..];
                }
                None => {
                    shown.push(*first);
                    rest = after;
                }
            }
        }
        String::from_utf8_lossy(shown.trim_ascii_end()).into_owned()
    }

    fn secrets(&self) -> impl Iterator<Item = &[u8]> {
        self.secrets.iter().map(|range| &self.octets[range.clone()])
    }
}

/// radgate keeps the Vendor-Specific of an unknown vendor whole, where FreeRADIUS names what is in
/// it. That is done here if it holds one attribute in the form of RFC 2865 section 5.26.
fn unwrapped(pair: &Pair) -> (AttributeId, &[u8]) {
    match pair.value[..] {
        [0, a, b, c, number, length, ref value @ ..]
            if pair.id.as_well_formed() == AttributeId::standard(VENDOR_SPECIFIC)
                && usize::from(length) == value.len() + 2 =>
        {
            let vendor = u32::from_be_bytes([0, a, b, c]);
            (AttributeId::vendor_specific(vendor, number.into()), value)
        }
        _ => (pair.id, &pair.value),
    }
}

impl Reader<'_> {
    /// Reads `Name` or `Name:tag`. As in FreeRADIUS, a name that no dictionary has is only logged.
    pub(crate) fn attribute(self, name: &[u8]) -> Option<(Arc<Attribute>, u8)> {
        let found = self.dictionary.parse_name(name).ok();
        if found.is_none() {
            let name = self.message.loggable(name);
            tracing::warn!(
                module = self.instance,
                "the script has set `{name}`, which is no attribute and is left out"
            );
        }
        found
    }

    pub(crate) fn pair(
        self,
        attribute: &Attribute,
        tag: u8,
        text: &[u8],
    ) -> Result<Pair, AttributeError> {
        // FreeRADIUS takes both of these, so scripts that work there rely on it.
        let value = match attribute.parse(text, tag) {
            Err(ValueError::TooLong { limit, .. }) if attribute.data_type == DataType::String => {
                attribute.parse(&text[..limit.min(text.len())], tag)
            }
            Err(_) if text.is_empty() && attribute.data_type.is_unsigned() => {
                attribute.parse(b"0", tag)
            }
            other => other,
        };
        let value = value.map_err(|error| AttributeError::Value(attribute.name.clone(), error))?;
        let mut pair = Pair::from_octets(attribute.id, value).with_tag(tag);
        let mut secrets = self.message.secrets();
        pair.tainted = secrets.any(|secret| memmem::find(text, secret).is_some());
        Ok(pair)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_that_begins_with_another_is_hidden_whole() {
        let mut message = Message::new();
        message.put_text(b"hush", true);
        message.put_text(b"hush123456", true);
        message.put_text(b"bob", false);
        assert_eq!(
            message.loggable(b"bob: hush123456, hush\n"),
            "bob: <hidden>, <hidden>"
        );
    }
}
