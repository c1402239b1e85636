//! `missing-list`: a proxy list in a policy that runs only where there is none.
//!
//! A policy that several sections share may well test for the list, so one section that has it is
//! enough.

use radgate_pipeline::{ListName, Reference, Section};
use radgate_source::Location;

use super::linter::Linter;
use crate::lexer::{Kind, Token};
use crate::syntax::{Operand, Statement, conditions_of, each_statement, operands_of};

pub(super) fn check(linter: Linter, body: &[Statement]) {
    each_statement(body, &mut |statement| {
        for operand in conditions_of(statement).into_iter().flat_map(operands_of) {
            match operand {
                Operand::Value(word) if word.kind == Kind::Word => {
                    check_reads(linter, word, linter.reference(word));
                }
                Operand::Value(string) => check_reads(linter, string, linter.references_in(string)),
                Operand::Call(_) | Operand::Module(_) => {}
            }
        }
        match statement {
            Statement::Print(value) | Statement::Expand(value) => {
                check_reads(linter, value, linter.references_in(value));
            }
            Statement::Edit(edit) => {
                if is_missing(edit.list, false, linter.sections) {
                    report(linter, edit.list, &linter.source.at(edit.head.clone()));
                }
                for item in &edit.items {
                    check_reads(linter, &item.value, linter.read_by(item));
                }
            }
            Statement::Copy(copy) => {
                let mut lists = [copy.to, copy.from].into_iter();
                if let Some(list) = lists.find(|list| is_missing(*list, false, linter.sections)) {
                    report(linter, list, &linter.source.at(copy.span.clone()));
                }
            }
            _ => {}
        }
    });
}

pub(super) fn is_never_there(reference: &Reference, sections: &[Section]) -> bool {
    is_missing(reference.list, reference.is_virtual(), sections)
}

fn check_reads(linter: Linter, token: &Token, references: impl IntoIterator<Item = Reference>) {
    let mut references = references.into_iter();
    if let Some(missing) = references.find(|found| is_never_there(found, linter.sections)) {
        report(linter, missing.list, &linter.locate(token));
    }
}

/// After `post-proxy` the lists are empty, but their Packet-Type still tells what happened. A
/// request that got no answer keeps its proxy-request to the end.
fn is_missing(list: ListName, is_virtual: bool, sections: &[Section]) -> bool {
    if !matches!(list, ListName::ProxyRequest | ListName::ProxyReply) {
        return false;
    }
    let has_it = |section: &Section| match (list, section) {
        (_, Section::PostProxy) => true,
        (_, Section::PreProxy | Section::PostProxyFail) => list == ListName::ProxyRequest,
        (_, Section::PostAuth | Section::PostAuthReject | Section::SendCoa) => {
            list == ListName::ProxyRequest || is_virtual
        }
        _ => false,
    };
    !sections.is_empty() && !sections.iter().any(has_it)
}

fn report(linter: Linter, list: ListName, location: &Location) {
    let names: Vec<_> = linter
        .sections
        .iter()
        .map(|section| section.name())
        .collect();
    let message = format!("there is no {list} list in {}", names.join(" or "));
    let help = match list {
        ListName::ProxyRequest => "it is made from `request` just before pre-proxy",
        _ => "the home server's answer is there in post-proxy, and afterwards in `reply`",
    };
    linter
        .build
        .loader
        .lint("missing-list", location, message, help);
}
