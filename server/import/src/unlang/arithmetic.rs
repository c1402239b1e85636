//! Version 3's `%{expr:...}` has precedence. Ours runs from left to right, and so needs brackets.

use super::xlat::{Expander, split_braced};
use super::{MAX_DEPTH, Result, refuse};

/// From the loosest binding to the tightest.
const LEVELS: [&[&str]; 4] = [&["&", "|"], &["<<", ">>"], &["+", "-"], &["*", "/", "%%"]];

pub(super) fn translate(text: &str, expander: Expander) -> Result<String> {
    let mut parser = Parser {
        rest: text,
        expander,
    };
    let translated = parser.level(0, 0)?;
    if !parser.rest.trim().is_empty() {
        return unsupported();
    }
    Ok(translated.text)
}

fn unsupported<T>() -> Result<T> {
    refuse(
        "radgate cannot do this calculation",
        "write it with `+ - * / % & |` and brackets",
    )
}

struct Parser<'t, 'e, 'w, 'a> {
    rest: &'t str,
    expander: Expander<'e, 'w, 'a>,
}

struct Term {
    text: String,
    has_operator: bool,
}

impl Term {
    fn as_operand(&self) -> String {
        if self.has_operator {
            format!("({})", self.text)
        } else {
            self.text.clone()
        }
    }
}

impl Parser<'_, '_, '_, '_> {
    fn level(&mut self, level: usize, depth: usize) -> Result<Term> {
        let Some(operators) = LEVELS.get(level) else {
            return self.operand(depth);
        };
        let mut left = self.level(level + 1, depth)?;
        while let Some(&operator) = operators.iter().find(|operator| self.eat(operator)) {
            let right = self.level(level + 1, depth)?;
            let step = match (operator, right.text.parse::<u32>()) {
                ("<<", Ok(bits @ 0..63)) => format!(" * {}", 1_u64 << bits),
                (">>", Ok(bits @ 0..63)) => format!(" / {}", 1_u64 << bits),
                ("<<" | ">>", _) => return unsupported(),
                _ => format!(" {operator} {}", right.as_operand()),
            };
            left.text += &step;
            left.has_operator = true;
        }
        Ok(left)
    }

    fn operand(&mut self, depth: usize) -> Result<Term> {
        if depth > MAX_DEPTH {
            return unsupported();
        }
        if self.eat("(") {
            let inner = self.level(0, depth + 1)?;
            return if self.eat(")") {
                Ok(inner)
            } else {
                unsupported()
            };
        }
        if self.eat("-") {
            return Ok(Term {
                text: format!("0 - {}", self.operand(depth + 1)?.as_operand()),
                has_operator: true,
            });
        }
        let text = if let Some((inside, rest)) = split_braced(self.rest) {
            self.rest = rest;
            self.expander.braced(inside)?
        } else if self.eat("%l") || self.eat("%c") {
            "%l".into()
        } else if self.eat("&") {
            let name = self.word("-_.:[]");
            self.expander.number(&name)?
        } else if self.rest.starts_with(|first: char| first.is_ascii_digit()) {
            self.word("")
        } else {
            return unsupported();
        };
        let has_operator = false;
        Ok(Term { text, has_operator })
    }

    fn word(&mut self, marks: &str) -> String {
        let in_word = |next: char| next.is_ascii_alphanumeric() || marks.contains(next);
        let after = self.rest.trim_start_matches(in_word);
        let word = self.rest[..self.rest.len() - after.len()].to_owned();
        self.rest = after;
        word
    }

    fn eat(&mut self, expected: &str) -> bool {
        self.rest = self.rest.trim_start();
        let rest = self.rest.strip_prefix(expected);
        self.rest = rest.unwrap_or(self.rest);
        rest.is_some()
    }
}
