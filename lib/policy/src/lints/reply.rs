//! `reply-replaced`: a `reply :=` that throws away what was put there before.

use foldhash::HashSet;
use radgate_pipeline::edit::Operator;
use radgate_pipeline::{Code, ListName, Section};
use radgate_source::Source;

use super::linter::Linter;
use crate::definitions::Definition;
use crate::lexer::Token;
use crate::syntax::{Edit, Placement, Statement, each_statement};

/// How many of the latest additions a replacement is compared with, which keeps the work linear.
const COMPARED_ADDITIONS: usize = 256;

/// `reply_from` is what may have added to the reply before the policy starts.
pub(super) fn check(linter: Linter, body: &[Statement], reply_from: Option<&str>) {
    let trims_a_refusal = |section: &Section| section.variant_of().is_some();
    if !linter.sections.iter().all(trims_a_refusal) {
        let mut walk = Walk {
            linter,
            added: Vec::new(),
        };
        walk.block(body, 0, reply_from, false);
    }
}

/// Whether the policy adds to the reply in a block that does not end by refusing the request.
pub(crate) fn adds_to_reply(definition: &Definition) -> bool {
    let source = &definition.location.source;
    let adds = |block: &[Statement]| {
        !block.last().is_some_and(|last| is_refusal(last, source))
            && block.iter().any(|statement| match statement {
                Statement::Edit(edit) if edit.list == ListName::Reply => {
                    edit.items.iter().any(|item| item.operator.may_add())
                }
                Statement::Copy(copy) => copy.to == ListName::Reply,
                _ => false,
            })
    };
    let mut found = adds(&definition.body);
    each_statement(&definition.body, &mut |statement| {
        if let Statement::If { arms, otherwise } = statement {
            found |= adds(otherwise) || arms.iter().any(|arm| adds(&arm.body));
        } else if let Statement::Block { body, .. } | Statement::Foreach { body, .. } = statement {
            found |= adds(body);
        }
    });
    found
}

fn is_refusal(statement: &Statement, source: &Source) -> bool {
    let (Statement::Return(code) | Statement::Code(code)) = statement else {
        return false;
    };
    let name = String::from_utf8_lossy(&source.bytes[code.span.clone()]);
    Code::from_name(&name).is_some_and(Code::stops)
}

struct Walk<'a> {
    linter: Linter<'a>,
    /// The attributes that this block and those around it have added so far.
    added: Vec<&'a Token>,
}

impl<'a> Walk<'a> {
    /// The additions before `kept_from` may be gone already. `refuses` says that the block around
    /// this one ends in a stop code.
    fn block(
        &mut self,
        statements: &'a [Statement],
        mut kept_from: usize,
        mut reply_from: Option<&str>,
        mut refuses: bool,
    ) {
        match statements.last() {
            Some(last @ Statement::Return(_)) => refuses = is_refusal(last, self.linter.source),
            Some(last) => refuses |= is_refusal(last, self.linter.source),
            None => {}
        }
        let outer = self.added.len();
        for statement in statements {
            match statement {
                Statement::If { arms, otherwise } => {
                    for body in arms.iter().map(|arm| &arm.body).chain([otherwise]) {
                        self.block(body, kept_from, reply_from, refuses);
                    }
                }
                Statement::Edit(edit) if edit.list == ListName::Reply => {
                    if edit.placement == Placement::WholeList {
                        if !refuses {
                            self.check_replacement(edit, kept_from, reply_from);
                        }
                        (kept_from, reply_from) = (self.added.len(), None);
                    }
                    for item in &edit.items {
                        if edit.merges && !item.operator.only_adds() {
                            kept_from = self.added.len();
                        } else {
                            self.added.push(&item.attribute);
                        }
                    }
                }
                Statement::Copy(copy)
                    if copy.to == ListName::Reply && copy.operator == Operator::Set =>
                {
                    (kept_from, reply_from) = (self.added.len(), None);
                }
                // What was in the reply has been saved elsewhere.
                Statement::Copy(copy) if copy.from == ListName::Reply => {
                    (kept_from, reply_from) = (self.added.len(), None);
                }
                _ => {}
            }
        }
        self.added.truncate(outer);
    }

    fn check_replacement(&self, edit: &Edit, kept_from: usize, reply_from: Option<&str>) {
        let linter = self.linter;
        // Emptying the list, or copying over what is to stay, is plainly meant.
        let mut read = edit.items.iter().flat_map(|item| linter.read_by(item));
        if edit.items.is_empty() || read.any(|reference| reference.list == ListName::Reply) {
            return;
        }
        let name = |attribute| linter.word(attribute).to_ascii_lowercase();
        let set_again: HashSet<_> = edit
            .items
            .iter()
            .map(|item| name(&item.attribute))
            .collect();
        let mut latest = self.added[kept_from..]
            .iter()
            .rev()
            .take(COMPARED_ADDITIONS);
        let lost = match (
            latest.find(|added| !set_again.contains(&name(added))),
            reply_from,
        ) {
            (Some(added), _) => {
                format!("the {} of line {}", linter.word(added), linter.line(added))
            }
            (None, Some(source)) => format!("what {source} put in the reply"),
            (None, None) => return,
        };
        linter.build.loader.lint(
            "reply-replaced",
            &linter.source.at(edit.head.clone()),
            format!("`reply :=` throws away {lost}"),
            "`reply = { Name := value }` replaces only the attributes that it names",
        );
    }
}
