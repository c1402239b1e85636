use std::ops::Range;

use radgate_source::Source;

/// Longer symbols come first, so that each is read whole.
const SYMBOLS: [&str; 31] = [
    "^.=", "^==", "$.=", "$==", "^.", "^=", "$.", "$=", ".=", ":=", "+=", "-=", "==", "!=", "<=",
    ">=", "=~", "!~", "=*", "!*", "&&", "||", "=", "<", ">", "!", "(", ")", "{", "}", ",",
];

#[derive(Clone, Debug)]
pub(crate) struct Token {
    pub(crate) kind: Kind,
    pub(crate) span: Range<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Word,
    /// A word with an index: `Class[2]`.
    Indexed,
    /// `&` and a word, which may have an index.
    Reference,
    /// With its quotes, and its escapes unread.
    String,
    Symbol(&'static str),
    Comment,
    UnclosedString,
    /// A byte that starts no token.
    Stray,
    End,
}

/// Yields every token, comments included, and then [`Kind::End`] for ever.
#[derive(Clone)]
pub(crate) struct Lexer<'a> {
    text: &'a [u8],
    position: usize,
}

impl Token {
    /// Without its quotes, and with its escapes unread.
    pub(crate) fn written<'s>(&self, source: &'s Source) -> &'s [u8] {
        match &source.bytes[self.span.clone()] {
            [b'"', inside @ .., b'"'] => inside,
            word => word,
        }
    }
}

impl<'a> Lexer<'a> {
    pub(crate) fn new(text: &'a [u8]) -> Self {
        Self { text, position: 0 }
    }

    pub(crate) fn next_token(&mut self) -> Token {
        let rest = self.text[self.position..].trim_ascii_start();
        let start = self.text.len() - rest.len();
        let (kind, length) = match rest.first() {
            None => {
                // An error at the end of the file belongs on the last line that has anything.
                let end = self.text.trim_ascii_end().len();
                let (kind, span) = (Kind::End, end..end);
                return Token { kind, span };
            }
            Some(b'#') => (
                Kind::Comment,
                rest.iter().take_while(|&&byte| byte != b'\n').count(),
            ),
            Some(b'"') => string(rest),
            Some(first) if starts_word(first) => word(rest),
            Some(b'&') if rest.get(1).is_some_and(starts_word) => {
                (Kind::Reference, 1 + word(&rest[1..]).1)
            }
            Some(_) => match SYMBOLS
                .iter()
                .find(|symbol| rest.starts_with(symbol.as_bytes()))
            {
                Some(symbol) => (Kind::Symbol(symbol), symbol.len()),
                None => (Kind::Stray, 1),
            },
        };
        self.position = start + length;
        let span = start..self.position;
        Token { kind, span }
    }

    pub(crate) fn next_skipping_comments(&mut self) -> Token {
        loop {
            let token = self.next_token();
            if token.kind != Kind::Comment {
                return token;
            }
        }
    }
}

fn starts_word(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || *byte == b'_'
}

fn word(text: &[u8]) -> (Kind, usize) {
    let length = word_length(text);
    if let [b'[', index @ ..] = &text[length..] {
        let in_index = |byte: &&u8| byte.is_ascii_alphanumeric() || **byte == b'*';
        let inside = index.iter().take_while(in_index).count();
        if index.get(inside) == Some(&b']') {
            return (Kind::Indexed, length + inside + 2);
        }
    }
    (Kind::Word, length)
}

fn word_length(text: &[u8]) -> usize {
    let in_word = |byte: &&u8| byte.is_ascii_alphanumeric() || b"_-.:".contains(byte);
    let length = text.iter().take_while(in_word).count();
    match text[length - 1..] {
        [b'-' | b'.' | b':', b'=', ..] => length - 1,
        _ => length,
    }
}

fn string(text: &[u8]) -> (Kind, usize) {
    let mut length = 1;
    loop {
        match text[length..] {
            [b'"', ..] => return (Kind::String, length + 1),
            [] | [b'\n', ..] => return (Kind::UnclosedString, length),
            [b'\\', next, ..] if next != b'\n' => length += 2,
            _ => length += 1,
        }
    }
}
