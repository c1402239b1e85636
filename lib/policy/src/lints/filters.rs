//! `empty-filter`: an item that only keeps or removes values, where there are none to work on.

use foldhash::HashSet;
use radgate_pipeline::edit::Operator;
use radgate_pipeline::matching::Comparison;
use radgate_pipeline::{ListName, Section};

use super::linter::Linter;
use crate::syntax::{
    Edit, Item, ItemOperator, Operand, Statement, conditions_of, each_statement, operands_of,
};

/// `reply_is_empty` holds when the policy starts.
pub(super) fn check(linter: Linter, body: &[Statement], mut reply_is_empty: bool) {
    let mut added = HashSet::default();
    each_statement(body, &mut |statement| {
        let mut operands = conditions_of(statement).into_iter().flat_map(operands_of);
        reply_is_empty &= operands.all(|operand| matches!(operand, Operand::Value(_)));
        match statement {
            Statement::Call(_) | Statement::Module(_) | Statement::ModuleAs(..) => {
                reply_is_empty = false;
            }
            Statement::Copy(copy) if copy.to == ListName::Reply => reply_is_empty = false,
            Statement::Edit(edit) => {
                let assigns = edit.items.iter().any(|item| item.operator.only_adds());
                for item in &edit.items {
                    let name = linter.word(&item.attribute).split([':', '[']).next();
                    let key = (
                        edit.list.name(),
                        name.unwrap_or_default().to_ascii_lowercase(),
                    );
                    if item.operator.may_add() {
                        added.insert(key);
                    } else if !added.contains(&key) {
                        check_filter(linter, edit, item, reply_is_empty, assigns);
                    }
                }
            }
            _ => {}
        }
    });
}

/// `assigns` says that other items of the block set values, so that `==` is likely a typo for `=`.
fn check_filter(linter: Linter, edit: &Edit, item: &Item, reply_is_empty: bool, assigns: bool) {
    let name = linter.word(&item.attribute);
    let is_equals = item.operator == ItemOperator::Filter(Comparison::Equal);
    let only_removes = matches!(
        item.operator,
        ItemOperator::Filter(Comparison::Absent) | ItemOperator::Plain(Operator::Remove)
    );
    let has_nothing = reply_is_empty && edit.list == ListName::Reply;
    let (message, help) = if has_nothing && linter.sections == [Section::PostProxy] {
        (
            format!(
                "the reply has no `{name}` to filter, since post-proxy starts with an empty one"
            ),
            "the home server's attributes are in `proxy-reply`",
        )
    } else if is_equals && (has_nothing || assigns || edit.list == ListName::Control) {
        (
            format!(
                "`==` sets nothing: it only keeps a `{name}` that {} has already",
                edit.list
            ),
            "`:=` sets the attribute",
        )
    } else if has_nothing && !only_removes {
        (
            format!(
                "nothing can have put `{name}` in the reply yet, so there is nothing to filter"
            ),
            "run the filter after the modules that add to the reply",
        )
    } else {
        return;
    };
    let location = linter.locate(&item.attribute);
    linter
        .build
        .loader
        .lint("empty-filter", &location, message, help);
}
