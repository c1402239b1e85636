use radgate_pipeline::matching::Comparison;

use super::{Parser, Result};
use crate::lexer::Kind;
use crate::syntax::{Condition, Connective, Operand, Term, Verb};

impl Parser<'_> {
    pub(super) fn condition(&mut self, term: fn(&mut Self) -> Result<Term>) -> Result<Condition> {
        let mut leading = Vec::new();
        loop {
            let last = term(self)?;
            if self.eat("&&") {
                leading.push((last, Connective::And));
            } else if self.eat("||") {
                leading.push((last, Connective::Or));
            } else {
                let last = Box::new(last);
                return Ok(Condition { leading, last });
            }
        }
    }

    pub(super) fn group(&mut self) -> Result<Term> {
        let opening = self.expect(Kind::Symbol("("), "`(` to open the condition")?;
        self.descend(&opening)?;
        let inner = self.condition(Self::term)?;
        self.expect(Kind::Symbol(")"), "a comparison, `&&`, `||` or `)`")?;
        self.depth -= 1;
        Ok(Term::Group(inner))
    }

    fn term(&mut self) -> Result<Term> {
        if self.token.kind == Kind::Symbol("(") {
            return self.group();
        }
        if self.token.kind == Kind::Symbol("!") {
            let mark = self.advance();
            self.descend(&mark)?;
            let inner = self.term()?;
            self.depth -= 1;
            return Ok(Term::Not(Box::new(inner)));
        }
        self.test()
    }

    fn test(&mut self) -> Result<Term> {
        let as_numbers = self.eat_prefix("integer");
        let left = self.operand()?;
        let is_value = matches!(left, Operand::Value(_));
        if is_value && !as_numbers && self.at_keyword("in") {
            self.advance();
            return Ok(Term::Relation {
                left,
                verb: Verb::Within,
                right: self.expect(Kind::String, "a network in double quotes")?,
                expands: false,
            });
        }
        let comparison = match self.token.kind {
            Kind::Symbol("=") => return Err(self.unexpected("`==`, which compares")),
            Kind::Symbol(symbol) => Comparison::from_symbol(symbol.as_bytes()),
            _ => None,
        };
        let ordering = comparison.filter(|comparison| {
            !comparison.takes_regex()
                && !matches!(comparison, Comparison::Present | Comparison::Absent)
        });
        match ordering {
            Some(comparison) if is_value => return self.ordering(left, comparison, as_numbers),
            _ if as_numbers => return Err(self.unexpected("`==`, `!=`, `<`, `<=`, `>` or `>=`")),
            _ => {}
        }
        let mut ignores_case = false;
        let (comparison, right) = match (comparison, &left) {
            (None, Operand::Value(_)) => (Comparison::Present, None),
            (None, _) => return Err(self.unexpected("a comparison with a code, such as `== ok`")),
            (Some(comparison), _) => {
                self.advance();
                ignores_case = is_value && comparison.takes_regex() && self.eat_prefix("nocase");
                let optional = matches!(comparison, Comparison::Present | Comparison::Absent);
                match self.token.kind {
                    Kind::Symbol(_) if optional => (comparison, None),
                    _ => (comparison, Some(self.value("a value")?)),
                }
            }
        };
        Ok(Term::Test {
            left,
            comparison,
            right,
            ignores_case,
        })
    }

    /// The rest of a test that compares two values, from its operator on.
    fn ordering(
        &mut self,
        left: Operand,
        comparison: Comparison,
        as_numbers: bool,
    ) -> Result<Term> {
        self.advance();
        let expands = self.eat_prefix("expand");
        let right = self.value_or_reference()?;
        let verb = if as_numbers {
            Verb::CompareNumbers(comparison)
        } else if expands || right.kind == Kind::Reference {
            Verb::Compare(comparison)
        } else {
            return Ok(Term::Test {
                left,
                comparison,
                right: Some(right),
                ignores_case: false,
            });
        };
        Ok(Term::Relation {
            left,
            verb,
            right,
            expands,
        })
    }

    fn operand(&mut self) -> Result<Operand> {
        if self.at_keyword("module") && self.next_kind() == Kind::Word {
            self.advance();
            return Ok(Operand::Module(self.advance()));
        }
        if self.token.kind == Kind::Indexed {
            return Ok(Operand::Value(self.advance()));
        }
        let token = self.value("an attribute, a string or a call")?;
        if token.kind == Kind::Word && self.token.kind == Kind::Symbol("(") {
            self.call_brackets()?;
            return Ok(Operand::Call(token));
        }
        Ok(Operand::Value(token))
    }
}
