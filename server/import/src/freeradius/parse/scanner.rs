//! The settings, braces and directives of one file, one at a time.

use std::sync::Arc;

use radgate_source::{Location, Source};

use super::error::{ErrorKind, ParseError};
use crate::freeradius::tree::{Quote, Value};

/// The longer ones come first.
const OPERATORS: [&str; 15] = [
    ":=", "+=", "-=", "^=", "==", "!=", "<=", ">=", "=~", "!~", "=*", "!*", "=", "<", ">",
];

pub(super) enum Statement {
    Setting(Head),
    Open(Head),
    Close,
    Include { path: Value, is_optional: bool },
    Template(String),
}

/// A setting, or a block's name with its argument as the value.
#[derive(Default)]
pub(super) struct Head {
    pub(super) name: String,
    pub(super) operator: &'static str,
    pub(super) value: Option<Value>,
}

pub(super) fn next_statement(
    scanner: &mut Scanner,
) -> Result<Option<(Statement, Location)>, ParseError> {
    while scanner.is_at_end_of_item() {
        let start = scanner.position;
        match scanner.peek() {
            None => return Ok(None),
            Some(b'}') => {
                scanner.position += 1;
                return Ok(Some((Statement::Close, scanner.location(start))));
            }
            Some(_) => scanner.position += 1,
        }
    }
    let start = scanner.position;
    let name = scanner.name()?;
    if name.is_empty() {
        return Err(scanner.error(start, ErrorKind::ExpectedName));
    }
    scanner.skip_blanks();
    let statement = match &*name.to_ascii_lowercase() {
        directive @ ("$include" | "$-include" | "$include-") => Statement::Include {
            path: last_value(scanner)?,
            is_optional: directive != "$include",
        },
        "$template" => Statement::Template(last_value(scanner)?.text()),
        _ if name == "if" || name == "elsif" => {
            let condition = scanner.condition()?;
            open(scanner, name, Some(condition))?
        }
        _ => item(scanner, name)?,
    };
    Ok(Some((statement, scanner.location(start))))
}

fn item(scanner: &mut Scanner, name: String) -> Result<Statement, ParseError> {
    if let Some(operator) = scanner.operator() {
        scanner.skip_blanks();
        let value = match scanner.peek() {
            Some(b'/') if operator.ends_with('~') => scanner.regex()?,
            _ => last_value(scanner)?,
        };
        return Ok(Statement::Setting(Head {
            name,
            operator,
            value: Some(value),
        }));
    }
    if scanner.is_at_end_of_item() {
        return Ok(Statement::Setting(Head {
            name,
            ..Head::default()
        }));
    }
    if scanner.peek() == Some(b'{') {
        return open(scanner, name, None);
    }
    let after_name = scanner.position;
    if name == "else" && scanner.name()? == "if" {
        let condition = scanner.condition()?;
        return open(scanner, "elsif".into(), Some(condition));
    }
    scanner.position = after_name;
    let argument = scanner.argument()?;
    open(scanner, name, Some(argument))
}

fn open(
    scanner: &mut Scanner,
    name: String,
    value: Option<Value>,
) -> Result<Statement, ParseError> {
    scanner.skip_blanks();
    if !scanner.take(b'{') {
        return Err(scanner.error(scanner.position, ErrorKind::ExpectedBrace));
    }
    let operator = "";
    Ok(Statement::Open(Head {
        name,
        operator,
        value,
    }))
}

fn last_value(scanner: &mut Scanner) -> Result<Value, ParseError> {
    let value = scanner.value()?;
    // The stock `modules/sql_log` of 2.2 closes a string twice, which that version overlooks.
    if value.quote == Quote::Double {
        scanner.take(b'"');
    }
    if !scanner.is_at_end_of_item() {
        let kind = match value.quote {
            Quote::None => ErrorKind::UnquotedSpaces,
            _ => ErrorKind::TextAfterQuote,
        };
        return Err(scanner.error(scanner.position, kind));
    }
    Ok(value)
}

pub(super) struct Scanner<'a> {
    source: &'a Arc<Source>,
    /// The file with its continued lines joined, and without the lines that are comments.
    text: Vec<u8>,
    /// Where each line starts in `text`, and where in the file.
    starts: Vec<(usize, usize)>,
    pub(super) position: usize,
}

impl<'a> Scanner<'a> {
    pub(super) fn new(source: &'a Arc<Source>) -> Self {
        let (mut text, mut starts) = (Vec::new(), Vec::new());
        let (mut is_continued, mut drops_indent) = (false, false);
        for span in source.lines() {
            let mut line = &source.bytes[span.clone()];
            if !is_continued && line.trim_ascii_start().starts_with(b"#") {
                continue;
            }
            if drops_indent {
                line = line.trim_ascii_start();
            }
            starts.push((text.len(), span.end - line.len()));
            is_continued = line.ends_with(b"\\");
            // A string that opens with `"\` is FreeRADIUS's way to lay out a long query.
            drops_indent = is_continued && (drops_indent || line.ends_with(b"\"\\"));
            text.extend(line.strip_suffix(b"\\").unwrap_or(line));
            if !is_continued {
                text.push(b'\n');
            }
        }
        Self {
            source,
            text,
            starts,
            position: 0,
        }
    }

    pub(super) fn location(&self, position: usize) -> Location {
        let line = self.starts.partition_point(|(start, _)| *start <= position);
        let (start, in_file) = self.starts[..line].last().copied().unwrap_or_default();
        let offset = (in_file + position - start).min(self.source.bytes.len());
        self.source.at(offset..offset + 1)
    }

    pub(super) fn error(&self, position: usize, kind: ErrorKind) -> ParseError {
        ParseError::new(&self.location(position), kind)
    }

    fn rest(&self) -> &[u8] {
        &self.text[self.position..]
    }

    fn peek(&self) -> Option<u8> {
        self.rest().first().copied()
    }

    pub(super) fn take(&mut self, byte: u8) -> bool {
        let is_next = self.peek() == Some(byte);
        self.position += usize::from(is_next);
        is_next
    }

    fn skip_while(&mut self, is_skipped: impl Fn(u8) -> bool) {
        while self.peek().is_some_and(&is_skipped) {
            self.position += 1;
        }
    }

    /// Stops at the end of the line.
    fn skip_blanks(&mut self) {
        self.skip_while(|byte| byte != b'\n' && byte.is_ascii_whitespace());
        if self.peek() == Some(b'#') {
            self.skip_while(|byte| byte != b'\n');
        }
    }

    fn is_at_end_of_item(&mut self) -> bool {
        self.skip_blanks();
        matches!(self.peek(), None | Some(b'\n' | b',' | b';' | b'}'))
    }

    fn since(&self, start: usize) -> Result<String, ParseError> {
        String::from_utf8(self.text[start..self.position].to_vec())
            .map_err(|_| self.error(start, ErrorKind::NotUtf8))
    }

    fn next_operator(&self) -> Option<&'static str> {
        OPERATORS
            .into_iter()
            .find(|operator| self.rest().starts_with(operator.as_bytes()))
    }

    pub(super) fn operator(&mut self) -> Option<&'static str> {
        let operator = self.next_operator()?;
        self.position += operator.len();
        Some(operator)
    }

    /// Moves past a quoted string or a regex.
    fn skip_delimited(&mut self) -> Result<(), ParseError> {
        let (start, delimiter) = (self.position, self.peek());
        self.position += 1;
        loop {
            match self.rest() {
                [] | [b'\n', ..] => {
                    return Err(self.error(start, ErrorKind::UnclosedString));
                }
                [b'\\', escaped, ..] if *escaped != b'\n' => self.position += 2,
                [byte, ..] if Some(*byte) == delimiter => break,
                _ => self.position += 1,
            }
        }
        self.position += 1;
        Ok(())
    }

    /// Moves past one byte, or past the whole of a `${...}`, `$ENV{...}` or `%{...}`.
    fn skip_piece(&mut self) {
        let openings = [&b"${"[..], b"%{", b"$ENV{"];
        if !openings.iter().any(|start| self.rest().starts_with(start)) {
            self.position += 1;
            return;
        }
        let mut depth = 0;
        while let Some(byte) = self.peek().filter(|byte| *byte != b'\n') {
            self.position += 1;
            match byte {
                b'{' => depth += 1,
                b'}' if depth == 1 => return,
                b'}' => depth -= 1,
                _ => {}
            }
        }
    }

    /// What a line starts with. Any quotes are kept.
    pub(super) fn name(&mut self) -> Result<String, ParseError> {
        let start = self.position;
        if matches!(self.peek(), Some(b'"' | b'\'' | b'`')) {
            self.skip_delimited()?;
            return self.since(start);
        }
        let is_in_name = |byte: u8| !byte.is_ascii_whitespace() && !b"{}(,;".contains(&byte);
        while self.peek().is_some_and(is_in_name) && self.next_operator().is_none() {
            self.skip_piece();
        }
        self.since(start)
    }

    /// Without quotes, only a space or a comma ends it: `a#b` and `a}` are whole values.
    pub(super) fn value(&mut self) -> Result<Value, ParseError> {
        self.string_or(|scanner| {
            scanner.skip_while(|byte| !byte.is_ascii_whitespace() && byte != b',');
            Ok(())
        })
    }

    pub(super) fn regex(&mut self) -> Result<Value, ParseError> {
        self.string_or(|scanner| {
            scanner.skip_delimited()?;
            scanner.skip_while(|byte| byte.is_ascii_alphabetic());
            Ok(())
        })
    }

    /// The word between a block's name and its brace. A realm's regex may hold `{2}`.
    pub(super) fn argument(&mut self) -> Result<Value, ParseError> {
        self.string_or(|scanner| {
            loop {
                match scanner.rest() {
                    [b'{', next, ..] if next.is_ascii_digit() => scanner.position += 1,
                    [] | [b'{', ..] => return Ok(()),
                    [byte, ..] if byte.is_ascii_whitespace() => return Ok(()),
                    _ => scanner.skip_piece(),
                }
            }
        })
    }

    fn string_or(
        &mut self,
        skip_word: impl FnOnce(&mut Self) -> Result<(), ParseError>,
    ) -> Result<Value, ParseError> {
        let start = self.position;
        let quote = match self.peek() {
            Some(b'"') => Quote::Double,
            Some(b'\'') => Quote::Single,
            Some(b'`') => Quote::Back,
            _ => {
                skip_word(self)?;
                let (raw, quote) = (self.since(start)?, Quote::None);
                return Ok(Value { raw, quote });
            }
        };
        self.skip_delimited()?;
        let mut raw = self.since(start + 1)?;
        raw.pop();
        Ok(Value { raw, quote })
    }

    /// All up to the brace that opens the block.
    pub(super) fn condition(&mut self) -> Result<Value, ParseError> {
        let start = self.position;
        let (mut raw, mut depth, mut piece_start) = (String::new(), 0_usize, start);
        loop {
            match self.rest() {
                [b'{', ..] if depth == 0 => break,
                [b'\n', ..] | [b' ' | b'\t', b'#', ..] if depth > 0 => {
                    raw += &self.since(piece_start)?;
                    raw.push(' ');
                    self.skip_blanks();
                    self.take(b'\n');
                    piece_start = self.position;
                }
                [] | [b'\n', ..] => {
                    return Err(self.error(start, ErrorKind::UnclosedCondition));
                }
                [b'"' | b'\'' | b'`', ..] => self.skip_delimited()?,
                [b'=' | b'!', b'~', ..] => {
                    self.position += 2;
                    self.skip_while(|byte| byte == b' ' || byte == b'\t');
                    if self.peek() == Some(b'/') {
                        self.skip_delimited()?;
                    }
                }
                [byte, ..] => {
                    depth += usize::from(*byte == b'(');
                    depth = depth.saturating_sub(usize::from(*byte == b')'));
                    self.skip_piece();
                }
            }
        }
        raw += &self.since(piece_start)?;
        let (raw, quote) = (raw.trim().to_owned(), Quote::None);
        Ok(Value { raw, quote })
    }
}
