//! `early-return`: a `return` after which FreeRADIUS 2's `rlm_policy` carried on.
//!
//! An early `return` is good style here, so the lint is only for files that may have come from
//! there.

use std::path::Path;

use radgate_pipeline::{Code, ListName};
use radgate_source::{Loader, Source};

use super::linter::Linter;
use crate::definitions::Definitions;
use crate::lexer::{Kind, Token};
use crate::parser::parse_file;
use crate::program::Program;
use crate::syntax::{
    Condition, Declaration, ItemOperator, Statement, Term, conditions_of, each_statement, terms_of,
};

pub struct EarlyReturn {
    pub line: u32,
    /// Where `rlm_policy` carried on.
    pub next_line: u32,
    /// It does not refuse the request, and something further down in its policy might.
    pub skips_a_refusal: bool,
}

/// The early returns of one file's text, without the files that it includes.
pub fn early_returns(text: &[u8]) -> Vec<EarlyReturn> {
    let source = Source::new("", "".into(), text.to_vec());
    let mut found = Vec::new();
    for declaration in parse_file(&source, &Loader::new(Path::new("."))) {
        let Declaration::Policy { body, .. } = declaration else {
            continue;
        };
        let mut last_refusal = None;
        each_statement(&body, &mut |statement| {
            if may_refuse(statement, &source) {
                last_refusal = last_refusal.max(Some(statement.span().start));
            }
        });
        each_early_return(&source, &body, &mut |code, next| {
            let next = next.span().start;
            found.push(EarlyReturn {
                line: source.place(code.span.start).line,
                next_line: source.place(next).line,
                skips_a_refusal: !refuses(code, &source) && last_refusal >= Some(next),
            });
        });
    }
    found
}

/// Visits the code of each, with the statement that `rlm_policy` ran next.
fn each_early_return(
    source: &Source,
    body: &[Statement],
    visit: &mut impl FnMut(&Token, &Statement),
) {
    each_return(body, None, &mut |code, next| {
        let is_repeated = matches!(next, Statement::Return(later)
            if later.written(source).eq_ignore_ascii_case(code.written(source)));
        if !is_repeated {
            visit(code, next);
        }
    });
}

/// `next` is the statement that follows this block.
fn each_return<'a>(
    block: &'a [Statement],
    mut next: Option<&'a Statement>,
    visit: &mut impl FnMut(&Token, &Statement),
) {
    for statement in block.iter().rev() {
        match (statement, next) {
            (Statement::Print(_), _) => continue,
            (Statement::If { arms, otherwise }, _) => {
                for body in arms.iter().map(|arm| &arm.body).chain([otherwise]) {
                    each_return(body, next, visit);
                }
            }
            (Statement::Return(code), Some(next)) => visit(code, next),
            _ => {}
        }
        next = Some(statement);
    }
}

fn may_refuse(statement: &Statement, source: &Source) -> bool {
    match statement {
        Statement::If { .. } | Statement::Print(_) => false,
        Statement::Edit(edit) => edit.list != ListName::Reply,
        Statement::Return(code) => refuses(code, source),
        _ => true,
    }
}

fn refuses(code: &Token, source: &Source) -> bool {
    let name = String::from_utf8_lossy(code.written(source));
    Code::from_name(&name).is_some_and(|code| code.stops() && code != Code::Handled)
}

/// Whether the policies keep to the syntax that `rlm_policy` reads.
pub(super) fn is_rlm_policy_syntax(definitions: &Definitions, program: &Program) -> bool {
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
            | Term::ExpandedRegex { .. }
            | Term::Test {
                ignores_case: true, ..
            } => false,
            _ => condition.leading.is_empty(),
        }
    })
}

pub(super) fn check(linter: Linter, body: &[Statement]) {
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
