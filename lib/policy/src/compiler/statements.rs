//! Statements, and the blocks that rank their codes.

use std::ops::Range;
use std::sync::Arc;

use radgate_pipeline::Code;

use super::Compiler;
use crate::lexer::{Kind, Token};
use crate::program::{Label, Operation};
use crate::ranking::{Action, Actions, HIGHEST_RANK};
use crate::syntax::{Grouping, Statement};

impl Compiler<'_> {
    pub(super) fn block(&mut self, statements: &[Statement]) {
        for statement in statements {
            self.statement(statement, self.in_group.then(Actions::default));
        }
    }

    /// With `actions`, those decide what the statement's code does.
    fn statement(&mut self, statement: &Statement, mut actions: Option<Actions>) {
        let span = statement.span();
        let is_settled = actions.is_some();
        let operation = match statement {
            Statement::If { arms, otherwise } => return self.conditional(arms, otherwise),
            Statement::WithActions {
                statement, written, ..
            } => {
                let mut actions = actions.unwrap_or_default();
                self.read_actions(written, &mut actions);
                return self.statement(statement, Some(actions));
            }
            Statement::Block { grouping, body, .. } => {
                self.ranked_block(&span, *grouping, body);
                actions.get_or_insert_default().follows_block = true;
                None
            }
            Statement::Edit(edit) => {
                self.edit(edit);
                is_settled.then_some(Operation::Give(Code::Noop))
            }
            Statement::Copy(copy) => {
                self.copy(copy);
                is_settled.then_some(Operation::Give(Code::Noop))
            }
            Statement::Code(code) => {
                actions.get_or_insert_default();
                self.code(code).map(Operation::Give)
            }
            Statement::Call(name) => {
                if let Some(actions) = &mut actions {
                    let callee = self.definitions.find(self.word(name));
                    actions.follows_block =
                        callee.is_some_and(|callee| self.definitions.all[callee].is_group);
                }
                self.call(name, false)
            }
            Statement::Module(name) if name.kind == Kind::Word => self.module(name, false),
            Statement::ModuleAs(name, section) => self.module_as(name, *section),
            Statement::Module(path) => self.section_file(path),
            Statement::Print(value) => {
                actions = None;
                self.template(value).map(Box::new).map(Operation::Print)
            }
            Statement::Return(code) => {
                actions = None;
                self.code(code).map(Operation::Return)
            }
            Statement::BestCode(_) => {
                actions = None;
                Some(Operation::BestCode)
            }
            Statement::EndSection(_) => {
                actions = None;
                Some(Operation::EndSection)
            }
        };
        if let Some(operation) = operation {
            self.emit(&span, operation).is_settled = is_settled;
        }
        if let Some(actions) = actions {
            self.emit(&span, Operation::Settle(Box::new(actions)));
        }
    }

    /// The block of an `if` or an `else`.
    pub(super) fn branch_body(&mut self, span: &Range<usize>, body: &[Statement]) {
        if self.in_group && !body.is_empty() {
            self.settled_block(span, body, Actions::default());
        } else {
            self.block(body);
        }
    }

    fn settled_block(&mut self, span: &Range<usize>, body: &[Statement], mut actions: Actions) {
        self.ranked_block(span, Grouping::InOrder, body);
        actions.follows_block = true;
        self.emit(span, Operation::Settle(Box::new(actions)));
    }

    pub(super) fn ranked_block(
        &mut self,
        span: &Range<usize>,
        grouping: Grouping,
        body: &[Statement],
    ) {
        let was_in_group = std::mem::replace(&mut self.in_group, true);
        let exit = self.new_label();
        self.emit(span, Operation::Open(exit));
        match grouping {
            Grouping::InOrder => self.block(body),
            Grouping::Redundant => body.iter().for_each(|member| self.member(member, true)),
            Grouping::LoadBalance => self.balance(span, body, false),
            Grouping::RedundantLoadBalance => self.balance(span, body, true),
        }
        self.place_label(exit);
        self.emit(span, Operation::Close);
        self.in_group = was_in_group;
    }

    /// Each member has its own pick after it, so that no instruction runs twice.
    fn balance(&mut self, span: &Range<usize>, body: &[Statement], is_redundant: bool) {
        let members: Arc<[Label]> = body.iter().map(|_| self.new_label()).collect();
        let pick = || Operation::PickMember {
            members: members.clone(),
            tries: if is_redundant { body.len() } else { 1 },
        };
        self.emit(span, pick());
        for (member, label) in body.iter().zip(members.iter()) {
            self.place_label(*label);
            self.member(member, is_redundant);
            self.emit(span, pick());
        }
    }

    fn member(&mut self, member: &Statement, has_standby: bool) {
        let actions = Actions {
            has_standby,
            ..Actions::default()
        };
        match member {
            // A run-time error leaves the innermost block, which must not be the redundant one.
            Statement::If { .. } | Statement::Edit(_) | Statement::Copy(_) => {
                self.settled_block(&member.span(), std::slice::from_ref(member), actions);
            }
            _ => self.statement(member, Some(actions)),
        }
    }

    fn read_actions(&self, written: &[(Token, Token)], actions: &mut Actions) {
        let mut default = None;
        for (name, action) in written {
            let slot = if self.word(name).eq_ignore_ascii_case("default") {
                &mut default
            } else if let Some(code) = self.code(name) {
                &mut actions.written[code as usize]
            } else {
                continue;
            };
            if slot.is_some() {
                let message = format!("`{}` has an action already", self.word(name));
                self.build.loader.error(&self.locate(name), message);
            }
            *slot = self.action(action);
        }
        for slot in &mut actions.written {
            *slot = slot.or(default);
        }
    }

    fn action(&self, token: &Token) -> Option<Action> {
        let word = self.word(token);
        if word.eq_ignore_ascii_case("return") {
            return Some(Action::Return);
        }
        if !word.bytes().all(|byte| byte.is_ascii_digit()) {
            return self.code(token).map(Action::Replace);
        }
        let problem = match word.parse() {
            _ if !self.in_group => "codes have ranks only inside a `group`".to_owned(),
            Ok(rank @ 1..=HIGHEST_RANK) => return Some(Action::Rank(rank)),
            _ => format!("a rank is from 1 to {HIGHEST_RANK}"),
        };
        self.build.loader.error(&self.locate(token), problem);
        None
    }
}
