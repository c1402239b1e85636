//! `early-return`: a `return` after which FreeRADIUS 2's `rlm_policy` carried on.
//!
//! An early `return` is good style here, so this is only for files that may have come from there.

use super::Linter;
use crate::files::Definitions;
use crate::lexer::{Kind, Token};
use crate::program::Program;
use crate::syntax::{Condition, ItemOperator, Statement, Term};
use crate::walk::{conditions_of, each_statement, terms_of};

/// Whether the policies keep to the syntax that the original reads.
pub(super) fn could_load(definitions: &Definitions, program: &Program) -> bool {
    let mut policies = program.policies.iter().enumerate();
    let mut fits =
        policies.all(|(caller, policy)| policy.calls.iter().all(|(callee, _)| *callee < caller));
    for definition in &definitions.all {
        fits &= !definition.is_group;
        let line = |offset| definition.location.source.place(offset).line;
        each_statement(&definition.body, &mut |statement| {
            fits &= conditions_of(statement)
                .into_iter()
                .all(brackets_every_test);
            fits &= match statement {
                Statement::Module(name) => name.kind == Kind::String,
                Statement::Edit(edit) => edit.items.iter().all(|item| {
                    matches!(item.operator, ItemOperator::Plain(_))
                        && item.operator.only_adds()
                        && item.value.kind != Kind::Reference
                        && line(item.attribute.span.start) != line(edit.head.start)
                }),
                Statement::If { .. }
                | Statement::Call(_)
                | Statement::Print(_)
                | Statement::Return(_) => true,
                _ => false,
            };
        });
    }
    fits
}

fn brackets_every_test(condition: &Condition) -> bool {
    terms_of(condition).all(|mut term| {
        while let Term::Not(inner) = term {
            term = inner;
        }
        match term {
            Term::Group(inner) => brackets_every_test(inner),
            Term::Relation { .. }
            | Term::Test {
                ignores_case: true, ..
            } => false,
            _ => condition.leading.is_empty(),
        }
    })
}

/// `next` is the statement that the original ran after this block.
pub(super) fn check_returns<'a>(
    linter: Linter,
    block: &'a [Statement],
    mut next: Option<&'a Statement>,
) {
    for statement in block.iter().rev() {
        match (statement, next) {
            (Statement::Print(_), _) => continue,
            (Statement::If { arms, otherwise }, _) => {
                for body in arms.iter().map(|arm| &arm.body).chain([otherwise]) {
                    check_returns(linter, body, next);
                }
            }
            (Statement::Return(code), Some(next)) => check_return(linter, code, next),
            _ => {}
        }
        next = Some(statement);
    }
}

fn check_return(linter: Linter, code: &Token, next: &Statement) {
    if matches!(next, Statement::Return(later) if linter.word(later).eq_ignore_ascii_case(linter.word(code)))
    {
        return;
    }
    let line = linter.source.place(next.span().start).line;
    linter.build.loader.lint(
        "early-return",
        &linter.locate(code),
        format!("the policy ends here, but FreeRADIUS 2 would have carried on at line {line}"),
        "if it should end, put `# radgate: allow-file(early-return)` in this file",
    );
}
