//! Reads unlang's conditions. `&&` and `||` have equal precedence and group to the right.

use super::comparison::{Comparison, Right};
use super::scope::Scope;
use super::statement::{Condition, Ternary};
use crate::findings::{Unsupported, unsupported};
use crate::freeradius::tree::{Quote, Value};
use crate::freeradius::xlat::MAX_DEPTH;

/// The tests that stand in for absent attributes can double a condition at each level of brackets.
const MAX_SIZE: usize = 5_000;
const OPERATORS: [&str; 10] = ["==", "!=", "<=", ">=", "=~", "!~", "=*", "!*", "<", ">"];
const REWRITE: &str = "write the condition in the policy language";

pub(super) fn translate(text: &str, scope: &Scope) -> Result<Condition, Unsupported> {
    let mut parser = Parser { rest: text, scope };
    let condition = parser.chain(0)?;
    parser.skip_space();
    if !parser.rest.is_empty() {
        return malformed();
    }
    Ok(condition.yes)
}

fn malformed<T>() -> Result<T, Unsupported> {
    unsupported("the condition cannot be read", REWRITE)
}

struct Parser<'a> {
    rest: &'a str,
    scope: &'a Scope<'a>,
}

impl Parser<'_> {
    fn chain(&mut self, depth: usize) -> Result<Ternary, Unsupported> {
        let mut leading = Vec::new();
        let mut condition = loop {
            let term = self.term(depth)?;
            if self.eat("&&") {
                leading.push((term, true));
            } else if self.eat("||") {
                leading.push((term, false));
            } else {
                break term;
            }
        };
        for (term, is_and) in leading.into_iter().rev() {
            condition = if is_and {
                term.and(condition)
            } else {
                term.or(condition)
            };
            if condition.size() > MAX_SIZE {
                return unsupported("the condition is too long", REWRITE);
            }
        }
        Ok(condition)
    }

    fn term(&mut self, depth: usize) -> Result<Ternary, Unsupported> {
        if depth > MAX_DEPTH {
            return unsupported("the condition is nested too deeply", REWRITE);
        }
        if self.eat("!") {
            return Ok(self.term(depth + 1)?.negated());
        }
        if self.eat("(") {
            let inner = self.chain(depth + 1)?;
            return if self.eat(")") {
                Ok(inner)
            } else {
                malformed()
            };
        }
        let cast = self.cast()?;
        let left = self.value()?;
        let Some(operator) = OPERATORS.into_iter().find(|operator| self.eat(operator)) else {
            return self.scope.bare_value(&left);
        };
        let right = if operator.ends_with('~') && self.eat("/") {
            let pattern = self.until('/')?;
            let flags = self.take_while(|character| character.is_ascii_alphabetic());
            Right::Regex { pattern, flags }
        } else if self.cast()?.is_some() {
            return unsupported("a cast on the right of a comparison", REWRITE);
        } else {
            Right::Value(self.value()?)
        };
        self.scope.compare(Comparison {
            cast: cast.as_deref(),
            left: &left,
            operator,
            right: &right,
        })
    }

    fn cast(&mut self) -> Result<Option<String>, Unsupported> {
        if !self.eat("<") {
            return Ok(None);
        }
        self.until('>').map(Some)
    }

    fn value(&mut self) -> Result<Value, Unsupported> {
        for (mark, quote) in [
            ('"', Quote::Double),
            ('\'', Quote::Single),
            ('`', Quote::Back),
        ] {
            if self.eat(mark.encode_utf8(&mut [0; 4])) {
                let raw = self.until(mark)?;
                return Ok(Value { raw, quote });
            }
        }
        let mut raw = String::from(if self.eat("&") { "&" } else { "" });
        raw += &self.take_while(|next| !next.is_whitespace() && !"()&|!=<>\\".contains(next));
        if raw.is_empty() {
            return malformed();
        }
        let quote = Quote::None;
        Ok(Value { raw, quote })
    }

    /// The text up to the closing mark, with its escapes as they are.
    fn until(&mut self, mark: char) -> Result<String, Unsupported> {
        let mut characters = self.rest.char_indices();
        while let Some((position, character)) = characters.next() {
            if character == '\\' {
                characters.next();
            } else if character == mark {
                let text = self.rest[..position].to_owned();
                self.rest = &self.rest[position + 1..];
                return Ok(text);
            }
        }
        malformed()
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> String {
        let after = self.rest.trim_start_matches(wanted);
        let taken = self.rest[..self.rest.len() - after.len()].to_owned();
        self.rest = after;
        taken
    }

    fn eat(&mut self, expected: &str) -> bool {
        self.skip_space();
        let rest = self.rest.strip_prefix(expected);
        self.rest = rest.unwrap_or(self.rest);
        rest.is_some()
    }

    fn skip_space(&mut self) {
        self.take_while(|character| character.is_whitespace() || character == '\\');
    }
}
