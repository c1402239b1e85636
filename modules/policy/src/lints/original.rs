//! `early-return`: a `return` after which FreeRADIUS 2's `rlm_policy` carried on.
//!
//! An early `return` is good style here, so this is only for files that may have come from there.

use radgate_pipeline::edit::Operator;

use super::{Linter, conditions_of, each_statement, terms_of};
use crate::files::Definitions;
use crate::lexer::{Kind, Token};
use crate::program::Program;
use crate::syntax::{Condition, Statement, Term};

/// Whether the policies keep to the syntax that the original reads.
pub(super) fn could_load(definitions: &Definitions, program: &Program) -> bool {
    let mut policies = program.policies.iter().enumerate();
    let mut fits =
        policies.all(|(caller, policy)| policy.calls.iter().all(|(callee, _)| *callee < caller));
    for definition in &definitions.all {
        let line = |offset| definition.location.source.place(offset).line;
        each_statement(&definition.body, &mut |statement| {
            fits &= conditions_of(statement)
                .into_iter()
                .all(brackets_every_test);
            fits &= match statement {
                Statement::Module(name) => name.kind == Kind::String,
                Statement::Edit(edit) => edit.items.iter().all(|item| {
                    item.operator != Operator::Remove
                        && line(item.attribute.span.start) != line(edit.head.start)
                }),
                _ => true,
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
    let offset = match next {
        Statement::Return(later) if linter.word(later).eq_ignore_ascii_case(linter.word(code)) => {
            return;
        }
        Statement::If { arms, .. } => arms[0].keyword.span.start,
        Statement::Edit(edit) => edit.head.start,
        Statement::Call(token)
        | Statement::Module(token)
        | Statement::Print(token)
        | Statement::Return(token) => token.span.start,
    };
    let line = linter.source.place(offset).line;
    linter.build.loader.lint(
        "early-return",
        &linter.locate(code),
        format!("the policy ends here, but FreeRADIUS 2 would have carried on at line {line}"),
        "if it should end, put `# radgate: allow-file(early-return)` in this file",
    );
}
