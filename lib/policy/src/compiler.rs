//! Turns the syntax of policies into instructions.

use std::ops::Range;
use std::sync::Arc;

use radgate_pipeline::edit::{Amendment, Effect, Item, Operator, ValueSource, ValueText};
use radgate_pipeline::expansion::{MAX_LOOP_DEPTH, Template};
use radgate_pipeline::matching::{
    Comparison, ExpandedRegex, Pattern, Question, Relation, Side, Subject, Test, regex_as_written,
};
use radgate_pipeline::{
    Build, Code, Entry, Index, ListName, ModuleId, Reference, Section, Selection, Values,
};
use radgate_radius::DataType;
use radgate_radius::text::{escaped, unescape};
use radgate_source::{Diagnostic, Includes, Location, Source};

use crate::definitions::Definitions;
use crate::lexer::{Kind, Token};
use crate::optimizer::find_equality_chains;
use crate::parser::parse_section_file;
use crate::program::{
    Action, Actions, Edit, HIGHEST_RANK, Instruction, Items, Label, Operation, Policy, Program,
    RunsIn, Targets,
};
use crate::syntax::{
    self, Arm, Condition, Connective, Grouping, ItemOperator, ListCopy, Operand, Placement,
    RelationKind, Statement, Term,
};

/// Compiles every policy, used or not. Mistakes are reported and left out, so the program is fit
/// to run only if there were none.
pub(crate) fn compile(definitions: &Definitions, build: &Build) -> Program {
    let mut program = Program::default();
    for definition in &definitions.all {
        let mut compiler = Compiler {
            policy: Policy {
                name: definition.name.clone(),
                is_group: definition.is_group,
                start: program.instructions.len(),
                length: 0,
                calls: Vec::new(),
                modules: Vec::new(),
            },
            program: &mut program,
            definitions,
            source: &definition.location.source,
            build,
            in_group: false,
            loop_depth: 0,
        };
        compiler.emit(&definition.location.span, Operation::Branch { taken: true });
        if definition.is_group {
            compiler.ranked_block(
                &definition.location.span,
                Grouping::InOrder,
                &definition.body,
            );
        } else {
            compiler.block(&definition.body);
        }
        compiler.emit(&definition.location.span, Operation::End);
        let mut policy = compiler.policy;
        policy.length = program.instructions.len() - policy.start;
        program.policies.push(policy);
    }
    find_equality_chains(&mut program);
    program
}

/// The code that a word in a condition stands for. An attribute of that name comes first.
pub(crate) fn code_named(word: &str, build: &Build) -> Option<Code> {
    Code::from_name(word).filter(|_| build.dictionary.by_name(word).is_none())
}

struct Compiler<'a> {
    program: &'a mut Program,
    policy: Policy,
    definitions: &'a Definitions,
    source: &'a Arc<Source>,
    build: &'a Build<'a>,
    in_group: bool,
    loop_depth: usize,
}

/// Statements, and the blocks that rank their codes.
impl Compiler<'_> {
    fn block(&mut self, statements: &[Statement]) {
        for statement in statements {
            self.statement(statement, self.in_group.then(Actions::default));
        }
    }

    /// With `actions`, those decide what the statement's code does.
    fn statement(&mut self, statement: &Statement, mut actions: Option<Actions>) {
        let span = statement.span();
        let has_actions = actions.is_some();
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
            Statement::Foreach { values, body, .. } => {
                self.foreach(&span, values, body);
                actions.get_or_insert_default().follows_block = true;
                None
            }
            Statement::Break(keyword) => {
                if self.loop_depth == 0 {
                    let message = "`break` can stand only inside a `foreach` of its own policy";
                    self.build.loader.error(&self.locate(keyword), message);
                }
                actions = None;
                Some(Operation::Break)
            }
            Statement::Expand(text) => {
                actions = None;
                self.template(text).map(Box::new).map(Operation::Expand)
            }
            Statement::FindGroups(name) => {
                actions = None;
                self.module_in(name, RunsIn::Always(Section::Authorize))
                    .map(Operation::FindGroups)
            }
            Statement::Edit(edit) => {
                self.edit(edit);
                has_actions.then_some(Operation::SetCode(Code::Noop))
            }
            Statement::Copy(copy) => {
                self.copy(copy);
                has_actions.then_some(Operation::SetCode(Code::Noop))
            }
            Statement::Code(code) => {
                actions.get_or_insert_default();
                self.code(code).map(Operation::SetCode)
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
            self.emit(&span, operation).has_actions = has_actions;
        }
        if let Some(actions) = actions {
            self.emit(&span, Operation::ApplyActions(Box::new(actions)));
        }
    }

    /// The block of an `if` or an `else`.
    fn branch_body(&mut self, span: &Range<usize>, body: &[Statement]) {
        if self.in_group && !body.is_empty() {
            self.block_with_actions(span, body, Actions::default());
        } else {
            self.block(body);
        }
    }

    fn block_with_actions(
        &mut self,
        span: &Range<usize>,
        body: &[Statement],
        mut actions: Actions,
    ) {
        self.ranked_block(span, Grouping::InOrder, body);
        actions.follows_block = true;
        self.emit(span, Operation::ApplyActions(Box::new(actions)));
    }

    fn ranked_block(&mut self, span: &Range<usize>, grouping: Grouping, body: &[Statement]) {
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

    /// The loop is one block, and each round is a block inside that.
    fn foreach(&mut self, span: &Range<usize>, values: &Token, body: &[Statement]) {
        let location = self.locate(values);
        self.loop_depth += 1;
        if self.loop_depth == MAX_LOOP_DEPTH + 1 {
            let message = format!("`foreach` nests deeper than the limit of {MAX_LOOP_DEPTH}");
            self.build.loader.error(&location, message);
        }
        let (next, exit) = (self.new_label(), self.new_label());
        self.emit(span, Operation::Open(exit));
        if let Some(values) = Values::compile(self.word(values), &location, self.build) {
            self.emit(span, Operation::StartLoop(Box::new(values)));
        }
        self.place_label(next);
        self.emit(span, Operation::NextValue);
        self.block_with_actions(span, body, Actions::default());
        self.emit(span, Operation::Jump(next));
        self.place_label(exit);
        self.emit(span, Operation::Close);
        self.loop_depth -= 1;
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

    fn member(&mut self, member: &Statement, is_redundant_member: bool) {
        let actions = Actions {
            is_redundant_member,
            ..Actions::default()
        };
        match member {
            // A run-time error leaves the innermost block, which must not be the redundant one.
            Statement::If { .. }
            | Statement::Edit(_)
            | Statement::Copy(_)
            | Statement::Expand(_)
            | Statement::FindGroups(_) => {
                self.block_with_actions(&member.span(), std::slice::from_ref(member), actions);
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

/// Conditions.
impl Compiler<'_> {
    fn conditional(&mut self, arms: &[Arm], otherwise: &[Statement]) {
        let end = self.new_label();
        for arm in arms {
            let span = &arm.keyword.span;
            let (if_true, if_false) = (self.new_label(), self.new_label());
            self.condition(&arm.condition, Targets { if_true, if_false });
            self.place_label(if_true);
            self.emit(span, Operation::Branch { taken: true });
            self.branch_body(span, &arm.body);
            self.emit(span, Operation::Jump(end));
            self.place_label(if_false);
            self.emit(span, Operation::Branch { taken: false });
        }
        self.branch_body(&arms[arms.len() - 1].keyword.span, otherwise);
        self.place_label(end);
    }

    /// Since the operators group to the right, a term that decides its operator decides them all.
    fn condition(&mut self, condition: &Condition, targets: Targets) {
        for (term, connective) in &condition.leading {
            let rest = self.new_label();
            let mut for_term = targets;
            match connective {
                Connective::And => for_term.if_true = rest,
                Connective::Or => for_term.if_false = rest,
            }
            self.term(term, for_term);
            self.place_label(rest);
        }
        self.term(&condition.last, targets);
    }

    fn term(&mut self, term: &Term, targets: Targets) {
        match term {
            Term::Group(inner) => self.condition(inner, targets),
            Term::Not(inner) => {
                let (if_true, if_false) = (targets.if_false, targets.if_true);
                self.term(inner, Targets { if_true, if_false });
            }
            Term::Relation {
                left,
                kind,
                right,
                expands,
            } => {
                let left = left.token();
                if let Some(relation) = self.relation(left, *kind, right, *expands) {
                    self.emit(&left.span, Operation::Relation(Box::new(relation), targets));
                }
            }
            Term::ExpandedRegex {
                left,
                comparison,
                regex,
                ignores_case,
            } => {
                let left = left.token();
                if let Some(test) = self.expanded_regex(left, *comparison, regex, *ignores_case) {
                    self.emit(
                        &left.span,
                        Operation::ExpandedRegex(Box::new(test), targets),
                    );
                }
            }
            Term::Test {
                left: Operand::Value(left),
                comparison: Comparison::Present,
                right: None,
                ..
            } if left.kind == Kind::Word
                && let Some(code) = code_named(self.word(left), self.build) =>
            {
                self.emit(&left.span, Operation::TestCode(code, targets));
            }
            Term::Test {
                left: Operand::Value(left),
                comparison,
                right,
                ignores_case,
            } => {
                if let Some(test) =
                    self.value_test(left, *comparison, right.as_ref(), *ignores_case)
                {
                    self.emit(&left.span, Operation::Test(Box::new(test), targets));
                }
            }
            Term::Test {
                left: left @ (Operand::Call(name) | Operand::Module(name)),
                comparison,
                right,
                ..
            } => {
                let (run, written) = match left {
                    Operand::Call(_) => (self.call(name, true), format!("{}()", self.word(name))),
                    _ => (
                        self.module(name, true),
                        format!("module {}", self.word(name)),
                    ),
                };
                let tests = self.result_tests(name, &written, *comparison, right.as_ref());
                if let (Some(run), Some(tests)) = (run, tests) {
                    self.emit(&name.span, run);
                    self.emit(&name.span, Operation::TestResult(tests, targets));
                }
            }
        }
    }

    fn subject(&self, left: &Token) -> Option<Subject> {
        match left.kind {
            Kind::Word => Reference::compile(self.word(left), &self.locate(left), self.build)
                .map(Subject::First),
            Kind::Indexed => self.selection(left).map(|selection| match selection.index {
                Index::All => Subject::Any(selection.reference),
                index => Subject::One(selection.reference, index),
            }),
            _ => self.template(left).map(Subject::Text),
        }
    }

    fn expanded_regex(
        &self,
        left: &Token,
        comparison: Comparison,
        regex: &Token,
        ignores_case: bool,
    ) -> Option<ExpandedRegex> {
        let (subject, left_at) = (self.subject(left)?, self.locate(left));
        let (text, location) = (self.right_side(regex, comparison), self.locate(regex));
        ExpandedRegex::compile(&text, ignores_case, &location, self.build, |right| {
            let written = left_at.bytes();
            Test::compile_with_case(
                subject,
                written,
                comparison,
                Some(right),
                ignores_case,
                self.build,
            )
        })
    }

    fn value_test(
        &self,
        left: &Token,
        comparison: Comparison,
        right: Option<&Token>,
        ignores_case: bool,
    ) -> Option<Test> {
        let location = self.locate(left);
        let subject = self.subject(left);
        // Without its left side the right one has no type, but a regex can still be checked.
        let placeholder = || Template::compile(b"", &location, self.build).map(Subject::Text);
        let valid = subject.is_some();
        let right = right.map(|right| (self.right_side(right, comparison), self.locate(right)));
        let test = self.test(
            subject.or_else(placeholder)?,
            location.bytes(),
            comparison,
            right.as_ref(),
            ignores_case,
        );
        test.filter(|_| valid)
    }

    fn result_tests(
        &self,
        name: &Token,
        written: &str,
        comparison: Comparison,
        right: Option<&Token>,
    ) -> Option<Box<[Test]>> {
        let right = match (right, comparison) {
            (None, _) | (_, Comparison::Present | Comparison::Absent) => None,
            (Some(regex), _) if comparison.takes_regex() => {
                Some((self.right_side(regex, comparison), self.locate(regex)))
            }
            (Some(code), _) => Some((self.code(code)?.name().into(), self.locate(code))),
        };
        let test_for = |code: Code| {
            let result = Template::compile(code.name().as_bytes(), &self.locate(name), self.build)?;
            self.test(
                Subject::Text(result),
                written.as_bytes(),
                comparison,
                right.as_ref(),
                false,
            )
        };
        Code::ALL.into_iter().map(test_for).collect()
    }

    fn test(
        &self,
        subject: Subject,
        written: &[u8],
        comparison: Comparison,
        right: Option<&(Vec<u8>, Location)>,
        ignores_case: bool,
    ) -> Option<Test> {
        let right = right.map(|(text, location)| ValueText {
            text,
            expands: false,
            location,
        });
        Test::compile_with_case(
            subject,
            written,
            comparison,
            right,
            ignores_case,
            self.build,
        )
    }

    fn relation(
        &self,
        left: &Token,
        kind: RelationKind,
        right: &Token,
        expands: bool,
    ) -> Option<Relation> {
        let left_side = match left.kind {
            Kind::String => self.template(left).map(Side::Text),
            _ => self.selection(left).map(Side::Attribute),
        };
        let right_at = self.locate(right);
        let right_side = || match right.kind {
            Kind::Reference => self.selection(right).map(Side::Attribute),
            _ if expands => self.template(right).map(Side::Text),
            _ => Some(Side::Literal(self.text(right))),
        };
        let (cast, symbol, question) = match kind {
            RelationKind::Compare(how) => ("", how.symbol(), Question::Compare(how, right_side()?)),
            RelationKind::CompareNumbers(how) => (
                "integer ",
                how.symbol(),
                Question::CompareNumbers(how, right_side()?),
            ),
            RelationKind::Within => (
                "",
                "in",
                Question::within(&self.text(right), &right_at, self.build)?,
            ),
        };
        let shown = |token: &Token| match token.kind {
            Kind::String => format!("\"{}\"", escaped(&self.text(token))),
            _ => self.word(token).to_owned(),
        };
        let prefix = if expands { " expand" } else { "" };
        let written = [
            format!("{cast}{} {symbol}{prefix}", shown(left)),
            shown(right),
        ];
        Relation::compile(left_side?, question, written, &right_at, self.build)
    }
}

/// Edits and copies of lists.
impl Compiler<'_> {
    fn copy(&mut self, copy: &ListCopy) {
        self.check_editable(copy.to, &copy.span);
        self.emit(&copy.span, Operation::Copy(copy.clone()));
    }

    fn check_editable(&self, list: ListName, span: &Range<usize>) {
        if list.is_outer() {
            let message = format!("`{list}` can be read, but not edited");
            let help = "edit `reply`, or `session-state`, which both requests share";
            let error = Diagnostic::error(&self.source.at(span.clone()), message);
            self.build.loader.report(error.help(help));
        }
    }

    fn edit(&mut self, edit: &syntax::Edit) {
        self.check_editable(edit.list, &edit.head);
        if let Some(anchor) = &edit.anchor {
            let (next, found, done) = (self.new_label(), self.new_label(), self.new_label());
            self.emit(&edit.head, Operation::StartAnchorSearch(edit.list));
            self.place_label(next);
            self.emit(&edit.head, Operation::NextAnchor(done));
            let (if_true, if_false) = (found, next);
            self.condition(anchor, Targets { if_true, if_false });
            self.place_label(found);
            self.emit(&edit.head, Operation::AnchorFound);
            self.place_label(done);
        }
        if self.is_update(edit) && edit.items.len() > 1 {
            for item in edit.items.chunks(1) {
                self.edit_items(edit, item);
            }
        } else {
            self.edit_items(edit, &edit.items);
        }
    }

    /// Whether the edit follows the rules of unlang's `update`.
    fn is_update(&self, edit: &syntax::Edit) -> bool {
        self.in_group && edit.merges && edit.placement == Placement::End && edit.anchor.is_none()
    }

    fn edit_items(&mut self, edit: &syntax::Edit, items: &[syntax::Item]) {
        let is_plain = |item: &syntax::Item| {
            matches!(item.operator, ItemOperator::Plain(_))
                && item.attribute.kind == Kind::Word
                && item.value.kind != Kind::Reference
        };
        let amendments = items.iter().filter_map(|item| self.amendment(edit, item));
        let items = if items.iter().all(is_plain) {
            let written = amendments.filter_map(|amendment| match amendment.source {
                Some(ValueSource::Written(item)) => Some(item),
                _ => None,
            });
            Items::Plain(written.collect())
        } else {
            Items::Mixed(amendments.collect())
        };
        let compiled = Edit {
            list: edit.list,
            placement: edit.placement,
            items,
        };
        self.emit(&edit.head, Operation::Edit(Box::new(compiled)));
    }

    fn amendment(&self, edit: &syntax::Edit, item: &syntax::Item) -> Option<Amendment> {
        let name_at = self.locate(&item.attribute);
        let written = self.word(&item.attribute);
        let name = written.split_once('[').map_or(written, |(name, _)| name);
        let target = Reference::compile_in(edit.list, name, &name_at, self.build);
        let Some(target) = target else {
            // This reports any mistakes in the value as well.
            if !item.operator.takes_regex() && !self.locate(&item.value).may_be_secret() {
                self.template(&item.value);
            }
            return None;
        };
        let mut effect = self.effect(edit, item, &target)?;
        let source = match &mut effect {
            Effect::Clear
            | Effect::ClearAt(_)
            | Effect::KeepMatching(_)
            | Effect::RemoveMatching(_) => None,
            _ if item.value.kind == Kind::Reference => {
                Some(self.copied(item, &target, &mut effect)?)
            }
            Effect::Apply(operator) => {
                let written = self.written_value(item, &target, *operator)?;
                *operator = written.operator;
                Some(ValueSource::Written(written))
            }
            _ => Some(ValueSource::Written(self.written_value(
                item,
                &target,
                Operator::Add,
            )?)),
        };
        if target.is_clock() {
            let message = format!("`{}` can only be compared", target.attribute.name);
            self.build.loader.error(&name_at, message);
        }
        Some(Amendment {
            target,
            effect,
            source,
        })
    }

    fn effect(
        &self,
        edit: &syntax::Edit,
        item: &syntax::Item,
        target: &Reference,
    ) -> Option<Effect> {
        if item.attribute.kind == Kind::Indexed {
            return self.effect_on_one(edit, item);
        }
        let comparison = match item.operator {
            ItemOperator::Plain(Operator::Set) if self.is_update(edit) => {
                return Some(Effect::Apply(Operator::SetFirst));
            }
            ItemOperator::Plain(operator) if edit.merges => return Some(Effect::Apply(operator)),
            ItemOperator::Plain(_) => return Some(Effect::Apply(Operator::Add)),
            _ if !edit.merges => {
                let message = "this block adds every item, whatever its operator";
                let error = Diagnostic::error(&self.locate(&item.attribute), message);
                let help = format!("`{} = {{ ... }}` applies item operators", edit.list);
                self.build.loader.report(error.help(help));
                return None;
            }
            ItemOperator::Prepend => return Some(Effect::Prepend),
            ItemOperator::Filter(comparison) => comparison,
        };
        let pattern = || {
            let compile = if item.ignores_case {
                Pattern::ignoring_case
            } else {
                Pattern::compile
            };
            let regex = self.right_side(&item.value, comparison);
            let (location, loader) = (self.locate(&item.value), self.build.loader);
            let is_secret = target.attribute.is_secret_value(&regex);
            if !is_secret {
                loader.warn_of_lookalike(&location);
            }
            loader.hiding_if(is_secret, &location, || compile(&regex, &location, loader))
        };
        Some(match comparison {
            Comparison::Absent => Effect::Clear,
            Comparison::Matches => Effect::KeepMatching(pattern()?),
            Comparison::DoesNotMatch => Effect::RemoveMatching(pattern()?),
            Comparison::Equal | Comparison::NotEqual => Effect::Keep(comparison),
            _ => Effect::Limit(comparison),
        })
    }

    /// For an item such as `Class[1] := 0x01`.
    fn effect_on_one(&self, edit: &syntax::Edit, item: &syntax::Item) -> Option<Effect> {
        let index = self.selection(&item.attribute)?.index;
        let problem = match item.operator {
            _ if !edit.merges => "this block adds every item, so none can have an index",
            _ if index == Index::All => "an item that is for every instance needs no index",
            ItemOperator::Plain(Operator::Set) => return Some(Effect::SetAt(index)),
            ItemOperator::Plain(Operator::Remove) => return Some(Effect::RemoveAt(index)),
            ItemOperator::Filter(Comparison::Absent) => return Some(Effect::ClearAt(index)),
            _ => "only `:=`, `-=` and `!*` can pick an instance by its index",
        };
        self.build
            .loader
            .error(&self.locate(&item.attribute), problem);
        None
    }

    fn written_value(
        &self,
        item: &syntax::Item,
        target: &Reference,
        operator: Operator,
    ) -> Option<Item> {
        let value = ValueText {
            text: &self.text(&item.value),
            expands: true,
            location: &self.locate(&item.value),
        };
        Item::compile(target, operator, value, self.build)
    }

    fn copied(
        &self,
        item: &syntax::Item,
        target: &Reference,
        effect: &mut Effect,
    ) -> Option<ValueSource> {
        let selection = self.selection(&item.value)?;
        let takes_many = matches!(
            effect,
            Effect::Prepend | Effect::Apply(Operator::Add | Operator::Remove)
        );
        if selection.index == Index::All && !takes_many {
            let message = "`[*]` gives several values, which only `+=`, `^=` and `-=` can take";
            self.build.loader.error(&self.locate(&item.value), message);
            return None;
        }
        if matches!(effect, Effect::Apply(Operator::Remove))
            && target.attribute.data_type == DataType::Ipv6Prefix
        {
            *effect = Effect::Apply(Operator::RemovePrefix);
        }
        Some(ValueSource::Attribute(selection))
    }
}

/// Calls of policies and modules.
impl Compiler<'_> {
    fn call(&mut self, name: &Token, in_condition: bool) -> Option<Operation> {
        let (word, location) = (self.word(name), self.locate(name));
        let Some(policy) = self.definitions.find(word) else {
            if !self.build.loader.has_given_up() {
                let error = Diagnostic::error(&location, format!("undefined policy `{word}`"));
                let names = self
                    .definitions
                    .all
                    .iter()
                    .map(|definition| &*definition.name);
                let nearest = radgate_radius::closest_name(word, names);
                self.build.loader.report(error.suggestion(nearest));
            }
            return None;
        };
        self.policy.calls.push((policy, location));
        Some(Operation::Call {
            policy,
            in_condition,
        })
    }

    fn module(&mut self, name: &Token, in_condition: bool) -> Option<Operation> {
        let id = self.module_in(name, RunsIn::Current)?;
        Some(Operation::Module { id, in_condition })
    }

    fn module_as(&mut self, name: &Token, section: Section) -> Option<Operation> {
        let id = self.module_in(name, RunsIn::Always(section))?;
        Some(Operation::ModuleAs(id, section))
    }

    /// Finds the instance, and notes that the policy runs it.
    fn module_in(&mut self, name: &Token, runs_in: RunsIn) -> Option<ModuleId> {
        let location = self.locate(name);
        let id = self.build.module(self.word(name), &location)?;
        self.policy.modules.push((id, runs_in, location));
        Some(id)
    }

    fn section_file(&mut self, path: &Token) -> Option<Operation> {
        let (loader, named_at) = (self.build.loader, self.locate(path));
        let paths = Includes::resolve(loader, &self.text(path), &named_at);
        let [path] = &paths[..] else {
            loader.error(&named_at, "`module` takes one file, not a directory");
            return None;
        };
        let source = loader.read_for(path, &named_at)?;
        let (section, names) = parse_section_file(&source)
            .map_err(|error| loader.report(*error))
            .ok()?;
        let mut entries = Vec::new();
        for name in names {
            let location = source.at(name.span);
            if let Some(id) = self
                .build
                .module(&String::from_utf8_lossy(location.bytes()), &location)
            {
                self.policy
                    .modules
                    .push((id, RunsIn::Only(section), location));
                entries.push(Entry::module(id));
            }
        }
        Some(Operation::SectionFile(section, entries))
    }
}

/// Tokens, instructions and labels.
impl<'a> Compiler<'a> {
    fn code(&self, token: &Token) -> Option<Code> {
        let name = String::from_utf8_lossy(&self.text(token)).into_owned();
        let code = Code::from_name(&name);
        if code.is_none() {
            let error =
                Diagnostic::error(&self.locate(token), format!("unknown return code `{name}`"));
            self.build
                .loader
                .report(error.choices(&name, Code::ALL.map(Code::name)));
        }
        code
    }

    fn selection(&self, token: &Token) -> Option<Selection> {
        let text = self.word(token).trim_start_matches('&');
        Selection::compile(text, &self.locate(token), self.build)
    }

    fn template(&self, token: &Token) -> Option<Template> {
        Template::compile(&self.text(token), &self.locate(token), self.build)
    }

    fn right_side(&self, token: &Token, comparison: Comparison) -> Vec<u8> {
        if comparison.takes_regex() {
            regex_as_written(self.written(token))
        } else {
            self.text(token)
        }
    }

    /// A word, or a string with its escapes read.
    fn text(&self, token: &Token) -> Vec<u8> {
        unescape(self.written(token))
    }

    fn written(&self, token: &Token) -> &'a [u8] {
        let written = token.written(self.source);
        if str::from_utf8(written).is_err() {
            self.build.loader.warn_not_utf8(&self.locate(token));
        }
        written
    }

    fn word(&self, token: &Token) -> &'a str {
        str::from_utf8(self.written(token)).unwrap_or_default()
    }

    fn locate(&self, token: &Token) -> Location {
        self.source.at(token.span.clone())
    }

    fn emit(&mut self, span: &Range<usize>, operation: Operation) -> &mut Instruction {
        let position = self.program.instructions.len();
        self.program.instructions.push(Instruction {
            has_queries: operation.templates().into_iter().any(Template::has_queries),
            has_actions: false,
            chain: None,
            place: self.source.place(span.start),
            operation,
        });
        &mut self.program.instructions[position]
    }

    fn new_label(&mut self) -> Label {
        self.program.labels.push(0);
        Label(self.program.labels.len() - 1)
    }

    fn place_label(&mut self, label: Label) {
        self.program.labels[label.0] = self.program.instructions.len();
    }
}
