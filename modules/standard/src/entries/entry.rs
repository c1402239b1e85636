use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use radgate_radius::text::unescape;
use radgate_source::{Location, Place, Source};

/// One entry as it is written.
pub(crate) struct Entry<'a> {
    pub(crate) source: &'a Arc<Source>,
    pub(crate) line: u32,
    pub(crate) name: Value,
    pub(crate) checks: Vec<RawItem>,
    pub(crate) replies: Vec<RawItem>,
}

pub(crate) struct RawItem {
    pub(crate) attribute: Range<usize>,
    pub(crate) operator: Range<usize>,
    pub(crate) value: Value,
}

#[derive(Default)]
pub(crate) struct Value {
    /// Quotes included.
    pub(crate) span: Range<usize>,
    pub(crate) quote: Option<u8>,
}

impl Entry<'_> {
    pub(crate) fn name(&self) -> Cow<'_, [u8]> {
        let written = self.name.as_written(self.source);
        if self.name.quote != Some(b'"') || !written.contains(&b'\\') {
            return self.name.text(self.source);
        }
        // No name holds a tab or a line break, but many are like `CORP\tess`.
        let (mut rest, mut escaped) = (written, Vec::new());
        while !rest.is_empty() {
            let (piece, after) = rest.split_at(if rest[0] == b'\\' {
                rest.len().min(2)
            } else {
                1
            });
            if matches!(piece, [b'\\', b't' | b'n' | b'r']) {
                escaped.push(b'\\');
            }
            escaped.extend_from_slice(piece);
            rest = after;
        }
        Cow::Owned(unescape(&escaped))
    }

    pub(crate) fn is_default(&self) -> bool {
        *self.name() == *b"DEFAULT"
    }

    pub(crate) fn place(&self) -> Place {
        Place {
            file: self.source.name.clone(),
            line: self.line,
            column: 1,
        }
    }
}

impl RawItem {
    pub(crate) fn symbol<'a>(&self, entry: &Entry<'a>) -> &'a [u8] {
        &entry.source.bytes[self.operator.clone()]
    }

    pub(crate) fn name_location(&self, entry: &Entry) -> Location {
        entry.source.at(self.attribute.clone())
    }

    pub(crate) fn expands(&self, entry: &Entry) -> bool {
        let mut pairs = self.value.as_written(entry.source).windows(2);
        match self.value.quote {
            Some(b'"') => pairs.any(|pair| pair == b"%{"),
            quote => quote == Some(b'`'),
        }
    }
}

impl Value {
    pub(crate) fn as_written<'a>(&self, source: &'a Source) -> &'a [u8] {
        let quotes = usize::from(self.quote.is_some());
        &source.bytes[self.span.start + quotes..self.span.end - quotes]
    }

    /// The value with its escapes read. In single quotes, only `\'` and `\\` are escapes.
    pub(crate) fn text<'a>(&self, source: &'a Source) -> Cow<'a, [u8]> {
        let mut written = self.as_written(source);
        match self.quote.filter(|_| written.contains(&b'\\')) {
            None => Cow::Borrowed(written),
            Some(b'\'') => {
                let mut text = Vec::new();
                while let [b'\\', byte @ (b'\\' | b'\''), rest @ ..] | [byte, rest @ ..] = written {
                    text.push(*byte);
                    written = rest;
                }
                Cow::Owned(text)
            }
            Some(_) => Cow::Owned(unescape(written)),
        }
    }
}
