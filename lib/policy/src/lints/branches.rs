//! `dead-branch`: an arm of an `if` that no request can take.

use std::rc::Rc;

use foldhash::HashSet;
use radgate_pipeline::Reference;
use radgate_pipeline::matching::{Comparison, parse_time_of_day};
use radgate_radius::known;

use super::facts::{Change, Facts, Formula, Predicate};
use super::linter::Linter;
use super::lists;
use crate::lexer::{Kind, Token};
use crate::syntax::{
    Arm, Condition, Edit, Grouping, Operand, Placement, Statement, Term, operands_of,
};

/// A condition with alternatives leaves no facts behind, so the latest ones are tried again with
/// each new arm. These two bounds keep that work linear.
const MAX_RECHECKED_CONDITIONS: usize = 16;
const MAX_RECHECKED_TESTS: usize = 32;

pub(super) fn check(linter: Linter, body: &[Statement]) {
    let mut walk = Walk {
        linter,
        facts: Facts::default(),
        earlier_conditions: Vec::new(),
    };
    walk.block(body, &mut Changes::default());
}

type Changes = HashSet<Change>;

struct Walk<'a> {
    linter: Linter<'a>,
    facts: Facts,
    /// The conditions on the path to this point, each with its result and the time of that.
    earlier_conditions: Vec<(Rc<Formula>, bool, u64)>,
}

impl Walk<'_> {
    /// Adds what the block may change to `changes`, and says whether its end can be reached.
    fn block(&mut self, statements: &[Statement], changes: &mut Changes) -> bool {
        let reaches_end = self.statements(statements, changes);
        // An action can leave the block halfway, and so skip whatever its rest would establish.
        let has_actions =
            |statement: &Statement| matches!(statement, Statement::WithActions { .. });
        let may_leave_early = statements.iter().any(has_actions);
        if may_leave_early {
            self.change(Change::Everything, changes);
        }
        reaches_end || may_leave_early
    }

    /// Statements that may not run, or not to their end.
    fn uncertain(&mut self, statements: &[Statement], changes: &mut Changes) {
        let before = (self.facts.checkpoint(), self.earlier_conditions.len());
        self.block(statements, changes);
        self.facts.restore(before.0);
        self.earlier_conditions.truncate(before.1);
        self.change(Change::Everything, changes);
    }

    fn statements(&mut self, statements: &[Statement], changes: &mut Changes) -> bool {
        for statement in statements {
            match statement {
                Statement::If { arms, otherwise } => {
                    if !self.conditional(arms, otherwise, changes) {
                        return false;
                    }
                }
                Statement::Edit(edit) => self.edit(edit, changes),
                Statement::Call(_)
                | Statement::Module(_)
                | Statement::ModuleAs(..)
                | Statement::Expand(_)
                | Statement::FindGroups(_) => {
                    self.change(Change::Everything, changes);
                }
                Statement::Copy(copy) => self.change(Change::List(copy.to), changes),
                Statement::Block {
                    grouping: Grouping::InOrder,
                    body,
                    ..
                } => self.uncertain(body, changes),
                Statement::Block { body, .. } => {
                    // Any member may have run before any other.
                    self.change(Change::Everything, changes);
                    for member in body.chunks(1) {
                        self.uncertain(member, changes);
                    }
                }
                Statement::Foreach { body, .. } => {
                    // An earlier round may have changed anything.
                    self.change(Change::Everything, changes);
                    self.uncertain(body, changes);
                }
                Statement::WithActions { statement, .. } => {
                    self.uncertain(std::slice::from_ref(statement), changes);
                }
                Statement::Print(_) | Statement::Code(_) | Statement::BestCode(_) => {}
                Statement::Return(_) | Statement::EndSection(_) | Statement::Break(_) => {
                    return false;
                }
            }
        }
        true
    }

    fn conditional(
        &mut self,
        arms: &[Arm],
        otherwise: &[Statement],
        changes: &mut Changes,
    ) -> bool {
        // The state at which the paths through the statement split, if more than one reaches its
        // end.
        let mut fork = None;
        let mut changed = Changes::default();
        let mut goes_on = true;
        for (index, arm) in arms.iter().enumerate() {
            if runs_something(&arm.condition) {
                self.change(Change::Everything, &mut changed);
            }
            let (formula, tests) = self.formula(&arm.condition);
            let before = (self.facts.checkpoint(), self.earlier_conditions.len());
            if self.assume(&formula, tests, true) {
                let mut in_arm = Changes::default();
                if self.block(&arm.body, &mut in_arm) {
                    fork.get_or_insert(before);
                    changed.extend(in_arm);
                }
            } else {
                self.report_dead(arm, &formula);
            }
            self.facts.restore(before.0);
            self.earlier_conditions.truncate(before.1);

            if !self.assume(&formula, tests, false) {
                self.report_rest(arm, &arms[index + 1..], otherwise);
                goes_on = false;
                break;
            }
        }
        goes_on = goes_on && self.block(otherwise, &mut changed);
        if let Some((mark, earlier_conditions)) = fork {
            self.facts.restore(mark);
            self.earlier_conditions.truncate(earlier_conditions);
            for change in &changed {
                self.facts.forget(*change);
            }
        }
        changes.extend(changed);
        goes_on || fork.is_some()
    }

    fn assume(&mut self, formula: &Rc<Formula>, tests: usize, result: bool) -> bool {
        if !self.facts.assume(formula, result) {
            return false;
        }
        if (2..=MAX_RECHECKED_TESTS).contains(&tests) {
            self.earlier_conditions
                .push((formula.clone(), result, self.facts.now()));
        }
        let before = self.facts.checkpoint();
        let mut latest = self
            .earlier_conditions
            .iter()
            .rev()
            .take(MAX_RECHECKED_CONDITIONS);
        let is_possible = latest.all(|(formula, result, time)| {
            !self.facts.unchanged_since(formula, *time) || self.facts.assume(formula, *result)
        });
        self.facts.restore(before);
        is_possible
    }

    fn edit(&mut self, edit: &Edit, changes: &mut Changes) {
        if edit.anchor.as_ref().is_some_and(runs_something) {
            self.change(Change::Everything, changes);
        }
        if edit.placement == Placement::WholeList {
            self.change(Change::List(edit.list), changes);
        }
        for item in &edit.items {
            let is_whole = item.attribute.kind == Kind::Word;
            let target = is_whole.then(|| self.linter.reference(&item.attribute));
            let change = match target.flatten() {
                Some(target) => Change::Attribute(edit.list, target.attribute.id),
                None => Change::List(edit.list),
            };
            self.change(change, changes);
        }
    }

    fn change(&mut self, change: Change, changes: &mut Changes) {
        self.facts.forget(change);
        changes.insert(change);
    }

    /// With the number of its tests. A call may change any list between two of them.
    fn formula(&self, condition: &Condition) -> (Rc<Formula>, usize) {
        if runs_something(condition) {
            return (Rc::new(Formula::Unknown), 0);
        }
        (Rc::new(self.chain(condition)), operands_of(condition).len())
    }

    fn chain(&self, condition: &Condition) -> Formula {
        let last = self.term(&condition.last);
        if condition.leading.is_empty() {
            return last;
        }
        let leading = condition.leading.iter();
        let leading = leading.map(|(term, connective)| (self.term(term), *connective));
        Formula::Chain(leading.collect(), Box::new(last))
    }

    /// An expanded string stays unknown: a capture or a query can differ from one test to the next.
    fn term(&self, term: &Term) -> Formula {
        match term {
            Term::Not(inner) => Formula::Not(Box::new(self.term(inner))),
            Term::Group(inner) => self.chain(inner),
            Term::Test {
                left: Operand::Value(left),
                comparison,
                right,
                ignores_case: false,
            } if left.kind == Kind::Word => self
                .linter
                .reference(left)
                .and_then(|reference| self.test(reference, *comparison, right.as_ref()))
                .unwrap_or(Formula::Unknown),
            Term::Test { .. } | Term::Relation { .. } | Term::ExpandedRegex { .. } => {
                Formula::Unknown
            }
        }
    }

    fn test(
        &self,
        reference: Reference,
        comparison: Comparison,
        right: Option<&Token>,
    ) -> Option<Formula> {
        // Being in one group says nothing about the others.
        if reference.is_membership() {
            return Some(Formula::Unknown);
        }
        if lists::is_never_there(&reference, self.linter.sections) {
            return Some(Formula::Constant(comparison == Comparison::Absent));
        }
        let attribute = &reference.attribute;
        let predicate = match comparison {
            Comparison::Present => Predicate::Exists,
            Comparison::Absent => {
                let present = Formula::Test(reference, Predicate::Exists);
                return Some(Formula::Not(Box::new(present)));
            }
            _ if comparison.takes_regex() || attribute.id == known::CURRENT_TIME => {
                let answer = matches!(comparison, Comparison::Matches | Comparison::Equal);
                Predicate::Matches(self.linter.written(right?).into(), answer)
            }
            _ if attribute.id == known::TIME_OF_DAY => {
                let seconds = parse_time_of_day(&self.linter.text(right?))?;
                Predicate::Compares(comparison, seconds.to_be_bytes().into())
            }
            _ => {
                let value = attribute.parse(&self.linter.text(right?), 0).ok()?;
                Predicate::Compares(comparison, value[..].into())
            }
        };
        Some(Formula::Test(reference, predicate))
    }

    fn report_dead(&self, arm: &Arm, formula: &Formula) {
        let mut alone = Facts::default();
        // The second pass tries each alternative against the tests that follow it.
        let help = if alone.assume(formula, true) && alone.assume(formula, true) {
            "the conditions that lead here rule it out"
        } else {
            "no request can meet this condition here"
        };
        self.report(&arm.keyword, "this branch can never be taken", help);
    }

    fn report_rest(&self, certain: &Arm, later: &[Arm], otherwise: &[Statement]) {
        if let Some(next) = later.first() {
            let line = self.linter.line(&certain.keyword);
            let help = format!("the condition on line {line} always holds when it is reached");
            self.report(&next.keyword, "this branch can never be taken", &help);
        } else if !otherwise.is_empty() {
            let message = "the `else` of this branch can never be taken";
            let help = "the condition always holds when it is reached";
            self.report(&certain.keyword, message, help);
        }
    }

    fn report(&self, keyword: &Token, message: &str, help: &str) {
        let location = self.linter.locate(keyword);
        self.linter
            .build
            .loader
            .lint("dead-branch", &location, message, help);
    }
}

fn runs_something(condition: &Condition) -> bool {
    operands_of(condition)
        .iter()
        .any(|operand| !matches!(operand, Operand::Value(_)))
}
