//! An admin's query. Only the admin's own text becomes SQL: every expansion becomes a value.

use radgate_db::{BARE, Dialect, QUOTED, Statement, Value};
use radgate_pipeline::expansion::{Piece, Template};
use radgate_pipeline::{Build, Request, Scope};
use radgate_source::Setting;

use crate::text::Encoding;

/// Turns expanded queries into statements for one database.
#[derive(Clone)]
pub(crate) struct Binder {
    pub(crate) dialect: Dialect,
    pub(crate) encoding: Encoding,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BindError {
    #[error("a quote in the query is never closed")]
    UnclosedQuote,
    #[error("the query is empty")]
    Empty,
    #[error("an expansion cannot name a table or a column; text takes 'single quotes'")]
    ExpansionInName,
}

struct Scanner {
    dialect: Dialect,
    text: String,
    values: Vec<Value>,
    within: Within,
}

enum Within {
    Code,
    /// A comment, and what ends it.
    Comment(&'static str),
    Name(char),
    String(Literal),
}

/// A string in quotes. With an expansion in it, the whole of it is one value.
struct Literal {
    quote: char,
    written: String,
    value: String,
    has_expansion: bool,
}

impl Binder {
    /// Compiles a query, and reports one that can never be bound.
    pub(crate) fn compile(&self, setting: Setting, build: &Build) -> Option<Template> {
        let (template, nothing) = (build.template_of(setting)?, Request::default());
        let trial = template.pieces(Scope::new(build.dictionary, &nothing));
        match self.bind(&trial) {
            Ok(_) => Some(template),
            Err(mistake) => {
                setting.error(mistake.to_string());
                None
            }
        }
    }

    pub(crate) fn bind(&self, pieces: &[Piece]) -> Result<Statement, BindError> {
        let mut scanner = Scanner {
            dialect: self.dialect,
            text: String::new(),
            values: Vec::new(),
            within: Within::Code,
        };
        for piece in pieces {
            if piece.substituted {
                scanner.expansion(self.encoding.encode(&piece.text))?;
            } else {
                scanner.written(&String::from_utf8_lossy(&piece.text).replace([QUOTED, BARE], " "));
            }
        }
        if matches!(scanner.within, Within::Name(_) | Within::String(_)) {
            return Err(BindError::UnclosedQuote);
        }
        if scanner.text.trim().is_empty() {
            return Err(BindError::Empty);
        }
        Ok(Statement {
            text: scanner.text.into(),
            values: scanner.values,
            has_secret: pieces.iter().any(|piece| piece.secret),
        })
    }
}

/// Compiles the text of a setting for a module that does not know its database until it runs.
pub(crate) fn compile_for_any_database(
    text: &str,
    setting: Setting,
    build: &Build,
) -> Option<Template> {
    let template = Template::compile(text.as_bytes(), &setting.location(), build)?;
    if template.has_queries() {
        setting.error("a module can be queried only from a policy");
        return None;
    }
    let trial = template.pieces(Scope::new(build.dictionary, &Request::default()));
    let bind = |dialect| {
        let encoding = Encoding::default();
        Binder { dialect, encoding }.bind(&trial)
    };
    match bind(Dialect::Postgres).or_else(|_| bind(Dialect::MySql)) {
        Ok(_) => Some(template),
        Err(mistake) => {
            setting.error(mistake.to_string());
            None
        }
    }
}

pub(crate) fn optional_query(setting: Option<Setting>, build: &Build) -> Option<Template> {
    compile_for_any_database(setting?.string()?, setting?, build)
}

/// Replaces each `%` and letter for which there is a text. `%%` stays as it is.
pub(crate) fn replace_letters(query: &str, text_of: impl Fn(char) -> Option<String>) -> String {
    let (mut replaced, mut characters) = (String::new(), query.chars());
    while let Some(character) = characters.next() {
        let letter = (character == '%').then(|| characters.next()).flatten();
        match letter.and_then(&text_of) {
            Some(text) => replaced += &text,
            None => replaced.extend([character].into_iter().chain(letter)),
        }
    }
    replaced
}

impl From<BindError> for radgate_db::Error {
    fn from(error: BindError) -> Self {
        Self::refused(error.to_string())
    }
}

impl Scanner {
    fn expansion(&mut self, value: String) -> Result<(), BindError> {
        match &mut self.within {
            Within::Comment(_) => {}
            Within::Name(_) => {
                return Err(BindError::ExpansionInName);
            }
            Within::String(literal) => {
                literal.value.push_str(&value);
                literal.has_expansion = true;
            }
            Within::Code => {
                self.text.extend([' ', BARE, ' ']);
                self.values.push(match value.parse::<i64>() {
                    Ok(number) if number.to_string() == value => Value::Numeral(number),
                    // As in `%{%{Acct-Session-Time}:-NULL}`.
                    _ if value.is_empty() || value == "NULL" => Value::Null,
                    _ => Value::Text(value),
                });
            }
        }
        Ok(())
    }

    fn written(&mut self, mut rest: &str) {
        while let Some(next) = rest.chars().next() {
            let taken = match self.within {
                Within::Code => self.code(next, rest),
                Within::String(_) => self.string(next, rest),
                Within::Comment(end) if rest.starts_with(end) => {
                    self.within = Within::Code;
                    self.text.push(' ');
                    end.len()
                }
                Within::Comment(_) => next.len_utf8(),
                Within::Name(quote) => {
                    if next == quote {
                        self.within = Within::Code;
                    }
                    self.text.push(next);
                    next.len_utf8()
                }
            };
            rest = &rest[taken..];
        }
    }

    /// Reads the start of `rest`, and says how much.
    fn code(&mut self, next: char, rest: &str) -> usize {
        for (start, end) in [("--", "\n"), ("/*", "*/")] {
            if rest.starts_with(start) {
                self.within = Within::Comment(end);
                return start.len();
            }
        }
        if next == '\'' || (next == '"' && self.dialect == Dialect::MySql) {
            self.within = Within::String(Literal {
                quote: next,
                written: next.into(),
                value: String::new(),
                has_expansion: false,
            });
            return 1;
        }
        if next == '"' || next == '`' {
            self.within = Within::Name(next);
        }
        self.text.push(next);
        next.len_utf8()
    }

    fn string(&mut self, next: char, rest: &str) -> usize {
        let Within::String(literal) = &mut self.within else {
            return next.len_utf8();
        };
        literal.written.push(next);
        let escapes = next == '\\' && self.dialect == Dialect::MySql;
        match rest.chars().nth(1) {
            Some(second) if escapes || (next == literal.quote && second == next) => {
                literal.written.push(second);
                match second {
                    'n' => literal.value.push('\n'),
                    'r' => literal.value.push('\r'),
                    't' => literal.value.push('\t'),
                    '%' | '_' => literal.value.extend(['\\', second]),
                    _ => literal.value.push(second),
                }
                return 1 + second.len_utf8();
            }
            _ if next != literal.quote => literal.value.push(next),
            _ => {
                let reads_clock =
                    self.dialect == Dialect::Postgres && reads_clock(&self.text, &literal.value);
                if literal.has_expansion || reads_clock {
                    self.text.extend([' ', QUOTED, ' ']);
                    let value = std::mem::take(&mut literal.value);
                    self.values.push(Value::Text(value));
                } else {
                    self.text.push_str(&literal.written);
                }
                self.within = Within::Code;
            }
        }
        next.len_utf8()
    }
}

/// PostgreSQL reads a literal such as `'now'` once, when it prepares the statement, but reads a value
/// each time. After the name of a type, as in `timestamp 'now'`, it takes only a literal.
fn reads_clock(before: &str, literal: &str) -> bool {
    let is_any =
        |text: &str, words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    let mut words = before
        .trim_end()
        .rsplit(|letter: char| !letter.is_ascii_alphabetic());
    let types = ["timestamp", "timestamptz", "date", "time", "zone"];
    is_any(literal, &["now", "today", "tomorrow", "yesterday"])
        && !is_any(words.next().unwrap_or_default(), &types)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What stands between two `|` is an expansion.
    fn bind(dialect: Dialect, query: &str) -> Result<(String, Vec<Value>), BindError> {
        let piece = |(index, text): (usize, &str)| Piece {
            text: text.as_bytes().into(),
            substituted: index % 2 == 1,
            secret: false,
        };
        let pieces: Vec<_> = query.split('|').enumerate().map(piece).collect();
        let encoding = Encoding::default();
        let statement = Binder { dialect, encoding }.bind(&pieces)?;
        let text = statement.render(|_, _| "?".into()).replace(' ', "");
        Ok((text, statement.values))
    }

    #[test]
    fn a_string_with_an_expansion_is_one_value() {
        let bound = bind(Dialect::Postgres, "f('it''s |' OR 1|\\', 'a''b')");
        assert_eq!(
            bound,
            Ok(("f(?,'a''b')".into(), vec!["it's ' OR 1\\".into()]))
        );
        let bound = bind(Dialect::MySql, r#"f("\"|x|", '\'')"#);
        assert_eq!(bound, Ok((r"f(?,'\'')".into(), vec!["\"x".into()])));
    }

    #[test]
    fn a_bare_expansion_is_a_value_too() {
        let values = vec![Value::Numeral(7), "007".into(), Value::Null, "1; --".into()];
        let bound = bind(Dialect::Sqlite, "f(|7|, |007|, |NULL|, |1; --|)");
        assert_eq!(bound, Ok(("f(?,?,?,?)".into(), values)));
    }

    #[test]
    fn postgresql_reads_the_clock_each_time() {
        let bound = bind(Dialect::Postgres, "f('now'::date, date 'now', 'then')");
        let text = "f(?::date,date'now','then')";
        assert_eq!(bound, Ok((text.into(), vec!["now".into()])));
    }

    #[test]
    fn only_a_single_percent_sign_has_its_letter_replaced() {
        let seven = |letter| (letter == 'b').then(|| "7".to_owned());
        assert_eq!(replace_letters("%b %%b %%%b %c %", seven), "7 %%b %%7 %c %");
    }

    #[test]
    fn comments_hide_quotes_and_expansions() {
        let bound = bind(Dialect::Sqlite, "a -- it's |\n|\n b /* |*/| ' */ c");
        assert_eq!(bound, Ok(("abc".into(), Vec::new())));
    }

    #[test]
    fn what_cannot_be_bound_is_refused() {
        for query in ["SELECT \"|name|\"", "SELECT '|name|", " -- nothing"] {
            assert!(bind(Dialect::Postgres, query).is_err(), "{query}");
        }
    }
}
