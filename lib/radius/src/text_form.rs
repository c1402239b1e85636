//! Reads and prints radclient's text form: `Name = value` items, separated by commas or line breaks,
//! with an empty line between packets. The lines of a detail record have the same form.

use std::ops::Range;
use std::sync::Arc;

use crate::codec::MAX_TAG;
use crate::text::{Append, HIDDEN, append_hex, append_quoted, unescape};
use crate::{
    Attribute, AttributeId, DataType, Dictionary, Pair, PairList, known, loggable_command,
};

/// In both, an operator comes before any that is its first character.
const ASSIGNMENTS: &[&str] = &[":=", "+=", "==", "="];
const OPERATORS: &[&str] = &[
    ":=", "+=", "==", "!=", "<=", ">=", "=~", "!~", "=*", "!*", "=", "<", ">",
];

/// `Name operator value`, before the value is given the attribute's type.
pub struct Item {
    pub attribute: Arc<Attribute>,
    pub tag: u8,
    pub operator: &'static str,
    /// Without its quotes and escapes.
    pub value: Vec<u8>,
    /// Where the value stands, quotes included.
    pub span: Range<usize>,
}

/// A mistake in the text. The message never quotes a value, which may be a password.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct TextError {
    pub message: String,
    pub span: Range<usize>,
}

/// The stretches of `text` that each hold one packet.
pub fn paragraphs(text: &[u8]) -> Vec<Range<usize>> {
    let mut found = Vec::new();
    let mut current: Option<Range<usize>> = None;
    let mut start = 0;
    for line in text.split_inclusive(|&byte| byte == b'\n') {
        match line.trim_ascii().first() {
            None => found.extend(current.take()),
            Some(b'#') => {}
            Some(_) => current.get_or_insert(start..start).end = start + line.len(),
        }
        start += line.len();
    }
    found.extend(current);
    found
}

impl Item {
    pub fn to_pair(&self) -> Result<Pair, TextError> {
        let Self { attribute, tag, .. } = self;
        let value = attribute
            .parse(&self.value, *tag)
            .map_err(|error| TextError {
                message: format!("the value does not fit {}: {error}", attribute.name),
                span: self.span.clone(),
            })?;
        Ok(Pair::from_octets(attribute.id, value).with_tag(*tag))
    }
}

impl Dictionary {
    /// Appends the items of one packet to `list`.
    pub fn parse_pairs(&self, text: &[u8], list: &mut PairList) -> Result<(), TextError> {
        let mut scanner = Scanner::new(text);
        while scanner.find_item() {
            list.push(self.item_at(&mut scanner, ASSIGNMENTS)?.to_pair()?);
        }
        Ok(())
    }

    /// Reads one packet's items as a filter has them, with any operator.
    pub fn parse_comparisons(&self, text: &[u8]) -> Result<Vec<Item>, TextError> {
        let (mut scanner, mut items) = (Scanner::new(text), Vec::new());
        while scanner.find_item() {
            items.push(self.item_at(&mut scanner, OPERATORS)?);
        }
        Ok(items)
    }

    /// Reads `Name` or `Name:tag`, and nothing else.
    pub fn parse_name(&self, text: &[u8]) -> Result<(Arc<Attribute>, u8), TextError> {
        let mut scanner = Scanner::new(text);
        scanner.find_item();
        let named = self.attribute_at(&mut scanner)?;
        if scanner.find_item() {
            return Err(scanner.error("expected only an attribute's name"));
        }
        Ok(named)
    }

    fn item_at(&self, scanner: &mut Scanner, allowed: &[&'static str]) -> Result<Item, TextError> {
        let (attribute, tag) = self.attribute_at(scanner)?;
        let operator = scanner.operator(&attribute, allowed)?;
        let (value, span) = scanner.value()?;
        if attribute.is_secret_value(&value) {
            scanner.secret_end = Some(span.end);
        }
        Ok(Item {
            attribute,
            tag,
            operator,
            value,
            span,
        })
    }

    fn attribute_at(&self, scanner: &mut Scanner) -> Result<(Arc<Attribute>, u8), TextError> {
        scanner.eat(b"&");
        let span =
            scanner.take_while(|byte| byte.is_ascii_alphanumeric() || b"-_./".contains(&byte));
        if span.is_empty() {
            return Err(scanner.error("expected an attribute's name"));
        }
        let name = String::from_utf8_lossy(&scanner.text[span.clone()]);
        let Some(attribute) = self.by_name(&name) else {
            let message = match self.suggest(&name) {
                _ if scanner.may_continue_a_secret(&span) => {
                    "expected an attribute's name; a secret with a comma in it needs quotes".into()
                }
                Some(nearest) => format!("unknown attribute `{name}`; did you mean `{nearest}`?"),
                None => format!("unknown attribute `{name}`"),
            };
            return Err(TextError { message, span });
        };
        if scanner.rest().starts_with(b":=") || !scanner.eat(b":") {
            return Ok((attribute, 0));
        }
        let digits = scanner.take_while(|byte| byte.is_ascii_digit());
        match String::from_utf8_lossy(&scanner.text[digits]).parse() {
            Ok(tag) if tag <= MAX_TAG && attribute.tagged => Ok((attribute, tag)),
            _ => Err(TextError {
                message: format!("`{name}` cannot have this tag"),
                span: span.start..scanner.at,
            }),
        }
    }
}

impl Dictionary {
    /// Appends `Name[:tag] = value`, secret or not.
    pub fn print_pair(&self, pair: &Pair, out: &mut impl Append) {
        let inner = self.only_attribute_in(pair);
        let pair = inner.as_ref().unwrap_or(pair);
        self.print_name(pair, out);
        out.append_bytes(b" = ");
        self.print_value(pair, out);
    }

    /// FreeRADIUS writes an unknown vendor's attribute by its own number, and so do we if that is
    /// encoded as the very same Vendor-Specific.
    #[inline]
    fn only_attribute_in(&self, pair: &Pair) -> Option<Pair> {
        if pair.id != known::VENDOR_SPECIFIC.as_malformed() {
            return None;
        }
        let (&[a, b, c, d, number, length], value) = pair.value.split_first_chunk()?;
        let vendor = u32::from_be_bytes([a, b, c, d]);
        let id = AttributeId::from_dotted(&[26, vendor, number.into()])?;
        let is_whole = !value.is_empty() && usize::from(length) == value.len() + 2;
        let is_unknown = self.vendor_format(vendor).is_none() && self.by_id(id).is_none();
        (is_whole && is_unknown).then(|| pair.derive(id, value))
    }

    /// `Name[:tag] = value` for a log or a trace: a secret value is left out.
    pub fn describe(&self, pair: &Pair) -> String {
        let mut out = Vec::new();
        self.print_name(pair, &mut out);
        let name = String::from_utf8_lossy(&out);
        format!("{name} = {}", self.describe_value(pair))
    }

    pub fn describe_value(&self, pair: &Pair) -> String {
        if self.is_secret(pair) {
            return HIDDEN.to_owned();
        }
        let mut out = Vec::new();
        if pair.id == known::TACACS_COMMAND {
            let command = loggable_command(&String::from_utf8_lossy(&pair.value));
            append_quoted(command.as_bytes(), &mut out);
        } else {
            self.print_value(pair, &mut out);
        }
        String::from_utf8_lossy(&out).into_owned()
    }

    pub fn print_name(&self, pair: &Pair, out: &mut impl Append) {
        match self.by_id(pair.id) {
            Some(attribute) => out.append_bytes(attribute.name.as_bytes()),
            None => out.append_display(pair.id),
        }
        if pair.tag != 0 {
            out.append_bytes(b":");
            out.append_number(pair.tag.into());
        }
    }

    /// Appends the value, in quotes if it is a string, a date or a filter's text.
    pub fn print_value(&self, pair: &Pair, out: &mut impl Append) {
        match self.by_id(pair.id) {
            Some(attribute) if attribute.data_type == DataType::String => {
                append_quoted(&pair.value, out);
            }
            Some(attribute) if attribute.prints_with_spaces(&pair.value) => {
                out.append_bytes(b"\"");
                attribute.print(&pair.value, out);
                out.append_bytes(b"\"");
            }
            Some(attribute) => attribute.print(&pair.value, out),
            None => {
                out.append_bytes(b"0x");
                append_hex(&pair.value, out);
            }
        }
    }
}

struct Scanner<'a> {
    text: &'a [u8],
    at: usize,
    /// Where the latest secret value ends.
    secret_end: Option<usize>,
}

impl<'a> Scanner<'a> {
    fn new(text: &'a [u8]) -> Self {
        Self {
            text,
            at: 0,
            secret_end: None,
        }
    }

    /// Whether the word just read follows a secret on its line, and does not look like an item.
    fn may_continue_a_secret(&self, word: &Range<usize>) -> bool {
        let Some(between) = self.secret_end.map(|end| &self.text[end..word.start]) else {
            return false;
        };
        let rest = self.rest().trim_ascii_start();
        let has_operator = OPERATORS
            .iter()
            .any(|symbol| rest.starts_with(symbol.as_bytes()));
        let starts_an_item = between.contains(&b'\n') || (has_operator && between.ends_with(b" "));
        !starts_an_item
    }

    /// Skips separators and comments, and says whether anything is left.
    fn find_item(&mut self) -> bool {
        loop {
            self.take_while(|byte| byte.is_ascii_whitespace() || byte == b',');
            if !self.eat(b"#") {
                return !self.rest().is_empty();
            }
            self.take_while(|byte| byte != b'\n');
        }
    }

    fn operator(
        &mut self,
        attribute: &Attribute,
        allowed: &[&'static str],
    ) -> Result<&'static str, TextError> {
        self.skip_blanks();
        let found = allowed
            .iter()
            .copied()
            .find(|operator| self.eat(operator.as_bytes()));
        found.ok_or_else(|| self.error(&format!("expected `=` after `{}`", attribute.name)))
    }

    fn value(&mut self) -> Result<(Vec<u8>, Range<usize>), TextError> {
        self.skip_blanks();
        let start = self.at;
        let value = match self.rest() {
            [quote @ (b'"' | b'\''), ..] => self.quoted(*quote)?,
            // The lead bytes of typographic quotes and of a non-breaking space.
            [0xe2, 0x80, 0x98..=0x9f, ..] | [0xc2, 0xa0, ..] => {
                return Err(self.error("found a typographic quote or space; type a plain one"));
            }
            _ => {
                let span = self.take_while(|byte| !byte.is_ascii_whitespace() && byte != b',');
                if span.is_empty() {
                    return Err(self.error("expected a value"));
                }
                self.text[span].to_vec()
            }
        };
        let span = start..self.at;
        self.skip_blanks();
        match self.rest() {
            [] | [b',' | b'\n' | b'\r' | b'#', ..] => Ok((value, span)),
            _ => {
                Err(self.error("expected a comma or a new line; a value with spaces needs quotes"))
            }
        }
    }

    fn quoted(&mut self, quote: u8) -> Result<Vec<u8>, TextError> {
        let start = self.at;
        self.at += 1;
        let mut literal = Vec::new();
        loop {
            match *self.rest() {
                [] | [b'\n', ..] => {
                    self.at = start;
                    return Err(self.error("this value has no closing quote on its line"));
                }
                [b'\\', escaped, ..] if escaped == quote || escaped == b'\\' => {
                    literal.push(escaped);
                    self.at += 2;
                }
                [byte, ..] if byte == quote => break,
                [byte, ..] => {
                    literal.push(byte);
                    self.at += 1;
                }
            }
        }
        self.at += 1;
        if quote == b'\'' {
            return Ok(literal);
        }
        Ok(unescape(&self.text[start + 1..self.at - 1]))
    }

    fn skip_blanks(&mut self) {
        self.take_while(|byte| byte == b' ' || byte == b'\t');
    }

    fn eat(&mut self, expected: &[u8]) -> bool {
        let found = self.rest().starts_with(expected);
        if found {
            self.at += expected.len();
        }
        found
    }

    fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> Range<usize> {
        let start = self.at;
        self.at += self.rest().iter().take_while(|&&byte| wanted(byte)).count();
        start..self.at
    }

    fn rest(&self) -> &[u8] {
        &self.text[self.at..]
    }

    fn error(&self, message: &str) -> TextError {
        TextError {
            message: message.into(),
            span: self.at..self.at,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reprinted(text: &str) -> Result<Vec<String>, TextError> {
        let (dictionary, mut list) = (Dictionary::built_in(), PairList::new());
        dictionary.parse_pairs(text.as_bytes(), &mut list)?;
        Ok(list.iter().map(|pair| dictionary.describe(pair)).collect())
    }

    #[test]
    fn reads_every_way_of_writing_an_item() {
        let text = "user-name=ann,\tFilter-Id := 'a\\n\\'b' # note\r\n&Tunnel-Type:1 += VLAN\nClass = \"a,\\\"\\101\"";
        let expected = [
            r#"User-Name = "ann""#,
            r#"Filter-Id = "a\\n'b""#,
            "Tunnel-Type:1 = VLAN",
            "Class = 0x612c2241",
        ];
        assert_eq!(reprinted(text).unwrap(), expected);
    }

    #[test]
    fn mistakes_are_named_without_their_values() {
        for (text, cause) in [
            ("Usr-Name = a", "did you mean `User-Name`"),
            ("User-Password = hush hush", "needs quotes"),
            ("User-Password = \"hush", "no closing quote"),
            ("User-Password = open,hush=1", "needs quotes"),
            ("Cisco-AVPair = psk=open, hush", "needs quotes"),
            ("User-Password = a, Usr-Name = b", "did you mean"),
            ("User-Name:1 = a", "tag"),
            ("NAS-Port = hush", "does not fit NAS-Port"),
            ("User-Name", "expected `=`"),
        ] {
            let message = reprinted(text).unwrap_err().message;
            assert!(
                message.contains(cause) && !message.contains("hush"),
                "{message}"
            );
        }
    }

    #[test]
    fn empty_lines_separate_packets_and_comments_do_not() {
        assert_eq!(
            paragraphs(b"# head\n\na=1\n# note\nb=2\n \n\nc=3"),
            [8..23, 26..29]
        );
    }
}
