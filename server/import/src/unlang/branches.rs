//! `if` and `switch`.

use radgate_source::Place;

use super::comparison::{Comparison, Right};
use super::logic::Logic;
use super::statement::{Statement, Step};
use super::walk::Walk;
use super::{Result, condition, refuse};
use crate::report::one_line;
use crate::tree::{Block, Item, Quote, Value};

/// An `if`, `elsif`, `else` or `case`. Without a test it is taken when no other is.
struct Branch<'b> {
    block: &'b Block,
    test: Option<Result<Logic>>,
}

impl Walk<'_, '_> {
    pub(super) fn conditional(&mut self, items: &[&Item]) -> Result<Vec<Statement>> {
        let mut branches = Vec::new();
        for item in items {
            if let Item::Block(block) = item {
                let written = block.argument.as_ref().map_or("", |value| &value.raw);
                let test = (block.name != "else").then(|| condition::translate(written, self));
                branches.push(Branch { block, test });
            }
        }
        self.choice(branches)
    }

    pub(super) fn switch(&mut self, switch: &Block) -> Result<Vec<Statement>> {
        let malformed = || refuse("this `switch` cannot be read", "write it with `else if`");
        let Some(subject) = &switch.argument else {
            return malformed();
        };
        let mut branches = Vec::new();
        for item in &switch.items {
            let block = match item {
                Item::Block(block) if block.name == "case" => block,
                Item::Block(block) if block.name == "default" && block.argument.is_none() => block,
                _ => return malformed(),
            };
            let test = block.argument.as_ref().map(|case| self.case(subject, case));
            branches.push(Branch { block, test });
        }
        branches.sort_by_key(|branch| branch.test.is_none());
        self.choice(branches)
    }

    fn case(&self, subject: &Value, case: &Value) -> Result<Logic> {
        // A bare word here never names an attribute.
        let is_word = case.quote == Quote::None && !case.raw.starts_with('&');
        let right = Right::Value(Value {
            raw: case.raw.clone(),
            quote: if is_word { Quote::Single } else { case.quote },
        });
        let test = self.compare(Comparison {
            cast: None,
            left: subject,
            operator: "==",
            right: &right,
        })?;
        Ok(test.yes)
    }

    fn choice(&mut self, branches: Vec<Branch>) -> Result<Vec<Statement>> {
        let is_alone = branches.len() == 1;
        let (mut arms, mut otherwise, mut gaps) = (Vec::new(), None, Vec::new());
        let mut own_actions = Vec::new();
        for Branch { block, test } in branches {
            let (items, actions) = self.parts(block)?;
            if !actions.is_empty() && !is_alone {
                return refuse(
                    "one of several branches has actions of its own, such as `ok = return`",
                    "put the whole `if` into `group { ... } { ok = return }`",
                );
            }
            own_actions = actions;
            match test.unwrap_or(Ok(Logic::Constant(true))) {
                _ if otherwise.is_some() => self.never_ran(&items, &block.place),
                Ok(Logic::Constant(false)) => self.never_ran(&items, &block.place),
                Ok(Logic::Constant(true)) => otherwise = Some(self.branch(&items)),
                Ok(test) => arms.push((test, self.branch(&items))),
                Err(mut refusal) => {
                    refusal.what = format!("this `{}` is left out: {}", block.name, refusal.what);
                    // It is only a comment, so the test can stay as it was written.
                    let test = Logic::test(one_line(unbracketed(&block.label())));
                    let contents = vec![Statement::If {
                        arms: vec![(test, self.branch(&items))],
                        otherwise: Vec::new(),
                    }];
                    gaps.push(self.gap(self.weight(), &block.place, refusal, contents));
                }
            }
        }
        let choice = match otherwise {
            None if arms.is_empty() => return Ok(gaps),
            Some(body) if arms.is_empty() => Statement::group(body),
            otherwise => Statement::If {
                arms,
                otherwise: otherwise.unwrap_or_default(),
            },
        };
        gaps.push(if own_actions.is_empty() {
            choice
        } else {
            Statement::Step(Step::Block("group", vec![choice]), own_actions)
        });
        Ok(gaps)
    }

    fn never_ran(&self, items: &[&Item], place: &Place) {
        if !items.is_empty() {
            self.needless(place, "this branch can never be taken");
        }
    }
}

fn unbracketed(test: &str) -> &str {
    let inside = test
        .strip_prefix('(')
        .and_then(|rest| rest.strip_suffix(')'));
    inside.unwrap_or(test)
}
