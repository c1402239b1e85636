//! Ways through a policy as it is written.

use crate::syntax::{Condition, Operand, Statement, Term};

/// Visits the statements of a block and of all the blocks inside it.
pub(crate) fn each_statement(block: &[Statement], visit: &mut impl FnMut(&Statement)) {
    for statement in block {
        visit(statement);
        match statement {
            Statement::If { arms, otherwise } => {
                for arm in arms {
                    each_statement(&arm.body, visit);
                }
                each_statement(otherwise, visit);
            }
            Statement::Block { body, .. } => each_statement(body, visit),
            Statement::WithActions { statement, .. } => {
                each_statement(std::slice::from_ref(statement), visit);
            }
            _ => {}
        }
    }
}

/// The conditions that a statement has itself, without those of its blocks.
pub(crate) fn conditions_of(statement: &Statement) -> Vec<&Condition> {
    match statement {
        Statement::If { arms, .. } => arms.iter().map(|arm| &arm.condition).collect(),
        Statement::Edit(edit) => edit.anchor.iter().collect(),
        _ => Vec::new(),
    }
}

pub(crate) fn terms_of(condition: &Condition) -> impl Iterator<Item = &Term> {
    let leading = condition.leading.iter().map(|(term, _)| term);
    leading.chain([&*condition.last])
}

/// The left side of every test.
pub(crate) fn operands_of(condition: &Condition) -> Vec<&Operand> {
    let tests = tests_of(condition).into_iter();
    tests.map(|(left, _)| left).collect()
}

/// Every test, with its left side.
pub(crate) fn tests_of(condition: &Condition) -> Vec<(&Operand, &Term)> {
    let mut tests = Vec::new();
    let mut pending: Vec<_> = terms_of(condition).collect();
    while let Some(term) = pending.pop() {
        match term {
            Term::Not(inner) => pending.push(inner),
            Term::Group(inner) => pending.extend(terms_of(inner)),
            Term::Test { left, .. } | Term::Relation { left, .. } => tests.push((left, term)),
        }
    }
    tests
}
