use radgate_pipeline::ListName;
use radgate_pipeline::edit::Operator;

use super::{Parser, Result};
use crate::lexer::{Kind, Token};
use crate::syntax::{Edit, Item, ItemOperator, ListCopy, Placement, Statement};

impl Parser<'_> {
    /// The statement that `word`, the name of `list`, begins.
    pub(super) fn list_statement(&mut self, list: ListName, word: &Token) -> Result<Statement> {
        let next = self.lexer.clone().next_skipping_comments();
        let operator = Operator::from_symbol(self.text(&self.token).as_bytes());
        match (operator, ListName::from_name(self.text(&next))) {
            (Some(operator), Some(from)) if operator != Operator::Remove => {
                self.advance();
                let span = word.span.start..self.advance().span.end;
                Ok(Statement::Copy(ListCopy {
                    to: list,
                    operator,
                    from,
                    span,
                }))
            }
            (Some(Operator::Add), None) if next.kind == Kind::Word => {
                Err(self.unknown("list", &next, &ListName::ALL.map(ListName::name)))
            }
            _ => self.edit(list, word).map(Statement::Edit),
        }
    }

    fn edit(&mut self, list: ListName, word: &Token) -> Result<Edit> {
        let (placement, merges) = match self.token.kind {
            Kind::Symbol(":=") => (Placement::WholeList, false),
            Kind::Symbol(".=" | "$." | "$.=") => (Placement::End, false),
            Kind::Symbol("=" | "$=" | "$==") => (Placement::End, true),
            Kind::Symbol("^." | "^.=") => (Placement::Head, false),
            Kind::Symbol("^=" | "^==") => (Placement::Head, true),
            _ => return Err(self.unexpected("a list operator such as `=`, `.=` or `:=`")),
        };
        let operator = self.advance();
        let anchored = operator.span.len() == 3;
        let anchor = anchored.then(|| self.condition(Self::group)).transpose()?;
        self.expect_symbol("{")?;
        let mut items = Vec::new();
        while !self.eat("}") {
            items.push(self.item()?);
            self.eat(",");
        }
        Ok(Edit {
            list,
            head: word.span.start..operator.span.end,
            placement,
            merges,
            anchor,
            items,
        })
    }

    fn item(&mut self) -> Result<Item> {
        let attribute = self.expect(Kind::Word, "an attribute or `}`")?;
        let Some(operator) = ItemOperator::from_symbol(self.text(&self.token).as_bytes()) else {
            let message = format!(
                "expected an operator such as `=`, `:=`, `+=` or `-=` after {}",
                self.quoted(&attribute)
            );
            let error = self.error(&attribute, message);
            return Err(Box::new(
                error.help("an edit block holds only assignments and filters"),
            ));
        };
        self.advance();
        let ignores_case = operator.takes_regex() && self.eat_prefix("nocase");
        let value = if operator.takes_regex() {
            self.value("a regex")?
        } else {
            self.value_or_reference()?
        };
        Ok(Item {
            attribute,
            operator,
            ignores_case,
            value,
        })
    }
}
