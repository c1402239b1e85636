//! `several-values` and `group-list`: tests that overlook some of an attribute's values, or all.

use radgate_pipeline::expansion::Template;
use radgate_pipeline::matching::Comparison;
use radgate_pipeline::{Build, Index, Reference, Selection};
use radgate_radius::known;
use radgate_source::Source;

use super::linter::Linter;
use crate::lexer::{Kind, Token};
use crate::syntax::{Operand, RelationKind, Statement, Term, each_statement, tests_of};

/// An anchor's condition is left out, since it is tried on each instance in turn.
pub(super) fn check(linter: Linter, body: &[Statement], edits_request_groups: bool) {
    each_statement(body, &mut |statement| {
        let Statement::If { arms, .. } = statement else {
            return;
        };
        for (left, test) in arms.iter().flat_map(|arm| tests_of(&arm.condition)) {
            let Operand::Value(left) = left else {
                continue;
            };
            let comparison = match test {
                Term::Test { comparison, .. }
                | Term::Relation {
                    kind:
                        RelationKind::Compare(comparison) | RelationKind::CompareNumbers(comparison),
                    ..
                } => *comparison,
                _ => Comparison::Equal,
            };
            let Some(selection) = selection_in(linter, left) else {
                continue;
            };
            if selection.reference.misses_groups() && !edits_request_groups {
                linter.build.loader.lint(
                    "group-list",
                    &linter.locate(left),
                    "this looks for groups in the request, which holds none",
                    "a user's groups are `control:Group-Name[*]`",
                );
            } else if !matches!(comparison, Comparison::Present | Comparison::Absent) {
                check_comparison(linter, left, &selection, comparison);
            }
        }
    });
}

/// Whether the policy itself puts Group-Name or Group in the request.
pub(super) fn edits_request_groups(source: &Source, body: &[Statement], build: &Build) -> bool {
    let mut found = false;
    each_statement(body, &mut |statement| {
        if let Statement::Edit(edit) = statement {
            found |= edit.items.iter().any(|item| {
                let name = String::from_utf8_lossy(item.attribute.written(source));
                let attribute = build.dictionary.by_name(&name);
                attribute.is_some_and(|attribute| {
                    Reference::new(edit.list, attribute, None).misses_groups()
                })
            });
        }
    });
    found
}

/// What the left side reads. Of a string, that is the first expansion that could be at fault.
fn selection_in(linter: Linter, left: &Token) -> Option<Selection> {
    let location = linter.locate(left);
    let reference = match left.kind {
        Kind::Word => linter.reference(left)?,
        Kind::String => {
            let template = Template::compile(&linter.text(left), &location, linter.build)?;
            let mut read = template.unindexed_references().into_iter();
            read.find(|reference| reference.is_multivalued())?.clone()
        }
        _ => {
            return Selection::compile(
                linter.word(left).trim_start_matches('&'),
                &location,
                linter.build,
            );
        }
    };
    let index = Index::First;
    Some(Selection { reference, index })
}

fn check_comparison(linter: Linter, left: &Token, selection: &Selection, comparison: Comparison) {
    let reference = &selection.reference;
    // A comparison of LDAP-Group or SQL-Group sees all the groups, but their expansions do not.
    if !reference.is_multivalued() || (reference.is_membership() && left.kind != Kind::String) {
        return;
    }
    let all = if reference.is_membership() {
        reference.to_string()
    } else {
        format!("{reference}[*]")
    };
    let (is_negative, help) = match comparison {
        Comparison::NotEqual => (true, format!("`!({all} == ...)` holds if none is equal")),
        Comparison::DoesNotMatch => (true, format!("`!({all} =~ ...)` holds if none matches")),
        _ => (
            false,
            format!("`{all}` tests every one, and `[0]` says that the first is meant"),
        ),
    };
    let name = &reference.attribute.name;
    let message = match selection.index {
        Index::First => format!("this tests only the first `{name}`, and there may be several"),
        Index::All if is_negative && reference.attribute.id == known::GROUP_NAME => {
            "this holds for a member too, if they are in any other group".to_owned()
        }
        _ => return,
    };
    let location = linter.locate(left);
    linter
        .build
        .loader
        .lint("several-values", &location, message, help);
}
