//! `early-return`: a `return` after which FreeRADIUS 2's `rlm_policy` carried on.
//!
//! An early `return` is good style here, so this is only for files that may have come from there.

use super::Linter;
use crate::early_returns::each_early_return;
use crate::files::Definitions;
use crate::lexer::Kind;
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

pub(super) fn check_returns(linter: Linter, body: &[Statement]) {
    each_early_return(linter.source, body, &mut |code, next| {
        let line = linter.source.place(next.span().start).line;
        linter.build.loader.lint(
            "early-return",
            &linter.locate(code),
            format!("the policy ends here, but FreeRADIUS 2 would have carried on at line {line}"),
            "if it should end, put `# radgate: allow-file(early-return)` in this file",
        );
    });
}
