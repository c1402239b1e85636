//! One line of a file in the format of `users`, taken apart so that it can be changed in place.

use std::ops::Range;
use std::sync::LazyLock;

use regex::bytes::Regex;

use crate::modules::copies::pattern;

static NAME: LazyLock<Regex> = LazyLock::new(|| pattern(r#"^(?:"(?:[^"\\]|\\.)*"|\S*)"#));
static ITEM: LazyLock<Regex> = LazyLock::new(|| {
    pattern(concat!(
        r"^\s*([\w./:-]*?[\w./])\s*([:+=!<>-]=|[=!][~*]|[=<>])\s*",
        r#"("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`[^`]*`|[^\s,#"'`][^\s,#]*)\s*(,?)"#
    ))
});

pub(super) struct Line<'a> {
    text: &'a [u8],
    /// Empty on an indented line.
    pub(super) name: &'a [u8],
    pub(super) items: Vec<Item<'a>>,
    pub(super) last_comma: Option<usize>,
    edits: Vec<(Range<usize>, Vec<u8>)>,
}

#[derive(Clone)]
pub(super) struct Item<'a> {
    pub(super) attribute: &'a str,
    pub(super) operator: &'a str,
    /// With its quotes.
    pub(super) value: &'a [u8],
    span: Range<usize>,
}

impl<'a> Line<'a> {
    /// `None` if it is not a name and items, or items alone.
    pub(super) fn read(text: &'a [u8]) -> Option<Self> {
        let name = NAME.find(text)?.as_bytes();
        let mut line = Self {
            text,
            name,
            items: Vec::new(),
            last_comma: None,
            edits: Vec::new(),
        };
        let mut at = name.len();
        while !matches!(text[at..].trim_ascii_start(), [] | [b'#', ..]) {
            let found = ITEM.captures(&text[at..])?;
            let [attribute, operator, value, comma] = [1, 2, 3, 4].map(|group| found.get(group));
            let (attribute, value, comma) = (attribute?, value?, comma?);
            line.items.push(Item {
                attribute: str::from_utf8(attribute.as_bytes()).ok()?,
                operator: str::from_utf8(operator?.as_bytes()).ok()?,
                value: value.as_bytes(),
                span: at + attribute.start()..at + value.end(),
            });
            line.last_comma = (!comma.is_empty()).then_some(at + comma.start());
            at += comma.end();
        }
        Some(line)
    }

    pub(super) fn replace(&mut self, old: &Item, new: &[Item]) {
        let print = |item: &Item| {
            let start = format!("{} {} ", item.attribute, item.operator);
            [start.as_bytes(), item.value].concat()
        };
        let printed: Vec<_> = new.iter().map(print).collect();
        self.edits
            .push((old.span.clone(), printed.join(&b", "[..])));
    }

    pub(super) fn remove(&mut self, at: usize) {
        self.edits.push((at..at + 1, Vec::new()));
    }

    /// The edits must have been made from left to right.
    pub(super) fn into_text(self) -> Vec<u8> {
        let mut text = self.text.to_vec();
        for (span, new) in self.edits.into_iter().rev() {
            text.splice(span, new);
        }
        text
    }
}

impl Item<'_> {
    pub(super) fn is(&self, attribute: &str) -> bool {
        self.attribute.eq_ignore_ascii_case(attribute)
    }

    pub(super) fn is_any(&self, attributes: &[&str]) -> bool {
        attributes.iter().any(|attribute| self.is(attribute))
    }

    pub(super) fn unquoted(&self) -> &[u8] {
        match self.value {
            [b'"' | b'\'' | b'`', inside @ .., _] => inside,
            bare => bare,
        }
    }

    pub(super) fn has_value(&self, names: &[&str]) -> bool {
        names
            .iter()
            .any(|name| self.unquoted().eq_ignore_ascii_case(name.as_bytes()))
    }
}
