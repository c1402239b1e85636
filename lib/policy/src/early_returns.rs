//! The `return`s after which FreeRADIUS 2's `rlm_policy` carried on, and we do not.

use std::path::Path;

use radgate_pipeline::{Code, ListName};
use radgate_source::{Loader, Source};

use crate::lexer::Token;
use crate::parser::parse_file;
use crate::syntax::{Declaration, Statement};
use crate::walk::each_statement;

pub struct EarlyReturn {
    pub line: u32,
    /// Where the original carried on.
    pub next_line: u32,
    /// It does not refuse the request, and something further down in its policy might.
    pub skips_a_refusal: bool,
}

/// Those of one file's text, without the files that it includes.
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

/// Visits the code of each, with the statement that the original ran next.
pub(crate) fn each_early_return(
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
