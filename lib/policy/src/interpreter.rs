//! Runs a compiled policy. It keeps its own stack of calls, and never recurses.

use std::ops::ControlFlow::{self, Break, Continue};

use radgate_pipeline::edit::{ConversionError, Cursor, Item, Operator, decides_reply};
use radgate_pipeline::expansion::{AskError, Expanded, MAX_LOOP_DEPTH};
use radgate_pipeline::matching::RegexError;
use radgate_pipeline::trace::Step;
use radgate_pipeline::{Code, Context, ListName, Lists, Outcome, Request, Scope, Section, Values};
use radgate_radius::PairList;
use radgate_radius::text::{HIDDEN, escaped};
use radgate_source::Place;
use smallvec::SmallVec;

use crate::program::{
    Actions, Edit, Instruction, Items, Label, ListCopy, Operation, Placement, Program, Targets,
    section_file_fits,
};

/// An anchor's condition may call a policy that looks for an anchor too, and so multiply the work
/// by a list's length at each level. The bound on steps that is checked at load cannot see that.
const MAX_ANCHOR_TRIALS: u32 = 100_000;

/// Copies between lists can double them at each step, where a written item adds only one attribute.
const MAX_COPIED_LENGTH: usize = 4096;

/// Nested loops multiply their rounds by numbers that a request chooses, so these are counted as
/// the policy runs. A round counts every instruction of its body and of the policies that it calls.
const MAX_LOOP_STEPS: usize = 1_000_000;

/// Runs the policy at this position of [`Program::policies`].
pub fn run<'a>(
    program: &'a Program,
    policy: usize,
    context: Context<'a>,
    request: &'a mut Request,
) -> Outcome<'a> {
    let mut interpreter = Interpreter {
        program,
        context,
        next: program.policies[policy].start,
        code: if program.policies[policy].is_group {
            Code::Noop
        } else {
            Code::Ok
        },
        result: Code::Ok,
        callers: SmallVec::new(),
        search: None,
        anchor: None,
        anchor_trials: 0,
        blocks: SmallVec::new(),
        block_had_no_code: false,
        ends_section: false,
        loops: Vec::new(),
        loop_steps: 0,
        ends_loop: false,
    };
    let Stop::At(mut instruction) = interpreter.advance(request) else {
        return Outcome::Done(interpreter.code);
    };
    Outcome::wait(async move {
        loop {
            let flow = interpreter.execute_waiting(instruction, request).await;
            if flow.is_break() {
                return interpreter.code;
            }
            match interpreter.advance(request) {
                Stop::At(next) => instruction = next,
                Stop::Finished => return interpreter.code,
            }
        }
    })
}

/// The state of one run of one policy.
struct Interpreter<'a> {
    program: &'a Program,
    context: Context<'a>,
    next: usize,
    /// The current code.
    code: Code,
    /// The code of the last call or module in a condition.
    result: Code,
    callers: SmallVec<[Caller; 4]>,
    search: Option<AnchorSearch>,
    /// The position of the anchor, between its search and its edit.
    anchor: Option<usize>,
    anchor_trials: u32,
    /// The open blocks of groups, those of the callers first.
    blocks: SmallVec<[Block; 4]>,
    /// No statement gave a code in the block that closed last.
    block_had_no_code: bool,
    /// A `return` without a code is leaving the open blocks and policies.
    ends_section: bool,
    loops: Vec<Loop>,
    loop_steps: usize,
    /// A `break` is leaving the open blocks of the innermost loop.
    ends_loop: bool,
}

/// A `foreach` that is running.
struct Loop {
    /// A copy, so that the body may edit the attribute.
    remaining: std::vec::IntoIter<Expanded>,
    /// How many blocks are open with its own.
    blocks: usize,
}

struct Caller {
    resume_at: usize,
    /// For a call in a condition: the caller's own code, which the call must not touch.
    kept_code: Option<Code>,
    /// It has actions for the code, and so a stop code does not simply pass through it.
    has_actions: bool,
    /// How many blocks were open at the call.
    blocks: usize,
    search: Option<AnchorSearch>,
}

#[derive(Clone, Copy)]
struct AnchorSearch {
    list: ListName,
    tried: usize,
    /// Fixed at the start, because a call in the condition may add to the list.
    candidates: usize,
}

/// A block that is running.
struct Block {
    /// Its [`Operation::Close`].
    exit: Label,
    code: Option<Code>,
    rank: u32,
    /// For load balancing: the member that ran first, and how many have run.
    first_member: usize,
    members_tried: usize,
}

/// Why the interpreter stopped.
enum Stop<'a> {
    Finished,
    /// This instruction involves another module, and so may have to wait.
    At(&'a Instruction),
}

/// Why an instruction cannot be carried out.
#[derive(Debug, thiserror::Error)]
enum RunError {
    #[error(transparent)]
    Value(#[from] ConversionError),
    #[error(transparent)]
    Query(#[from] AskError),
    #[error("there is no {0} list at this point")]
    NoList(ListName),
    #[error("the copy would take {0} beyond the limit of {MAX_COPIED_LENGTH} attributes")]
    ListTooLong(ListName),
    #[error("no anchor within the limit of {MAX_ANCHOR_TRIALS} trials")]
    TooManyAnchorTrials,
    #[error("the expanded regex cannot be used: {0}")]
    Regex(#[from] RegexError),
    #[error("`foreach` nests deeper than the limit of {MAX_LOOP_DEPTH}")]
    LoopsTooDeep,
    #[error("`foreach` has taken more than the limit of {MAX_LOOP_STEPS} steps")]
    TooManyLoopSteps,
    #[error("`foreach` has taken {0} beyond the limit of {MAX_COPIED_LENGTH} attributes")]
    LoopFillsList(ListName),
    #[error("a file for {written} cannot run in {running}")]
    WrongSection { written: Section, running: Section },
}

impl<'a> Interpreter<'a> {
    fn advance(&mut self, request: &mut Request) -> Stop<'a> {
        loop {
            let instruction = &self.program.instructions[self.next];
            self.next += 1;
            if instruction.has_queries {
                return Stop::At(instruction);
            }
            if let Break(stop) = self.execute(instruction, request) {
                return stop;
            }
        }
    }

    #[inline(always)]
    fn execute(
        &mut self,
        instruction: &'a Instruction,
        request: &mut Request,
    ) -> ControlFlow<Stop<'a>> {
        let (place, dictionary) = (&instruction.place, self.context.dictionary());
        match &instruction.operation {
            Operation::Test(..)
                if let (Some(chain), None) = (instruction.chain, &request.trace) =>
            {
                let scope = Scope {
                    cut: self.cut(),
                    ..self.context.scope(request)
                };
                self.jump(self.program.chains[chain].target(self.next - 1, scope));
            }
            Operation::Test(test, targets) => {
                let holds = test.run(dictionary, request, self.cut(), place);
                self.branch(holds, *targets);
            }
            Operation::TestResult(tests, targets) => {
                let holds = tests[self.result as usize].run(dictionary, request, None, place);
                self.branch(holds, *targets);
            }
            Operation::Relation(relation, targets) => {
                let scope = Scope {
                    cut: self.cut(),
                    ..self.context.scope(request)
                };
                let holds = relation.holds(scope);
                if let Some(step) = request.trace.is_some().then(|| relation.step(scope, holds)) {
                    request.trace(Some(place), || step);
                }
                self.branch(holds, *targets);
            }
            Operation::ExpandedRegex(test, targets) => {
                match test.run(self.context, request, self.cut(), place) {
                    Ok(holds) => self.branch(holds, *targets),
                    Err(error) => return self.fail(error.into(), place, request),
                }
            }
            Operation::StartLoop(values) => return self.start_loop(values, place, request),
            Operation::NextValue => return self.next_value(place, request),
            Operation::Break => {
                request.trace(Some(place), || Step::Note("break".into()));
                self.ends_loop = true;
                return self.leave_block(request);
            }
            Operation::Expand(_) => {}
            Operation::TestCode(code, targets) => {
                let holds = self.code == *code;
                request.trace(Some(place), || Step::Condition {
                    test: code.to_string(),
                    found: self.code.to_string(),
                    holds,
                });
                self.branch(holds, *targets);
            }
            Operation::Jump(label) => self.jump(*label),
            Operation::Branch { taken } => {
                request.trace(Some(place), || Step::Branch { taken: *taken });
            }
            Operation::Edit(edit) => match self.edit(edit, place, request) {
                Ok(()) => self.code = Code::Updated,
                Err(error) => return self.fail(error, place, request),
            },
            Operation::Copy(copy) => match self.copy(copy, place, request) {
                Ok(()) => self.code = Code::Updated,
                Err(error) => return self.fail(error, place, request),
            },
            Operation::SetCode(code) => self.set_code(*code, place, request),
            Operation::BestCode => self.take_best_code(),
            Operation::Open(exit) => self.blocks.push(Block::new(*exit)),
            Operation::Close => self.close(request),
            Operation::ApplyActions(actions) => return self.apply_actions(actions, place, request),
            Operation::PickMember { members, tries } => {
                if let Some(next) = self
                    .own_block()
                    .map(|block| block.next_member(members, *tries))
                {
                    self.jump(next);
                }
            }
            Operation::EndSection => {
                request.trace(Some(place), || Step::Note("return".into()));
                self.ends_section = true;
                return self.leave_block(request);
            }
            Operation::StartAnchorSearch(list) => {
                self.search = Some(AnchorSearch {
                    list: *list,
                    tried: 0,
                    candidates: request.lists.get(*list).len(),
                });
            }
            Operation::NextAnchor(_) if self.anchor_trials == MAX_ANCHOR_TRIALS => {
                return self.fail(RunError::TooManyAnchorTrials, place, request);
            }
            Operation::NextAnchor(exhausted) => match &mut self.search {
                Some(search) if search.tried < search.candidates => {
                    search.tried += 1;
                    self.anchor_trials += 1;
                }
                _ => {
                    self.search = None;
                    self.jump(*exhausted);
                }
            },
            Operation::AnchorFound => {
                self.anchor = self.search.take().map(|search| search.tried - 1);
            }
            Operation::Call {
                policy,
                in_condition,
            } => {
                let policy = &self.program.policies[*policy];
                request.trace_enter(Some(place), || Step::Policy(policy.name.clone()));
                self.callers.push(Caller {
                    resume_at: self.next,
                    kept_code: in_condition.then_some(self.code),
                    has_actions: instruction.has_actions,
                    blocks: self.blocks.len(),
                    search: self.search.take(),
                });
                self.next = policy.start;
                if !self.loops.is_empty() {
                    self.loop_steps += policy.length;
                }
                // A stop code that a group has ignored must not stop a plain policy.
                if *in_condition || (instruction.has_actions && !policy.is_group) {
                    self.code = Code::Ok;
                }
            }
            Operation::Module { .. }
            | Operation::ModuleAs(..)
            | Operation::SectionFile(..)
            | Operation::FindGroups(_) => {
                return Break(Stop::At(instruction));
            }
            Operation::Print(template) => {
                let text = template.expand_for_trace(self.context.scope(request));
                let line = escaped(text.strip_suffix(b"\n").unwrap_or(&text));
                tracing::info!("{place}: {line}");
                request.trace(Some(place), || Step::Note(format!("print: {line}")));
            }
            Operation::Return(code) => {
                if code.stops() {
                    set_cause_on_stop(request, place, || format!("return {code}"));
                } else {
                    request.trace(Some(place), || Step::Note(format!("return {code}")));
                }
                self.code = *code;
                self.block_had_no_code = false;
                return self.leave(request);
            }
            Operation::End => return self.leave(request),
        }
        Continue(())
    }

    async fn execute_waiting(
        &mut self,
        instruction: &'a Instruction,
        request: &mut Request,
    ) -> ControlFlow<Stop<'a>> {
        let (context, place) = (self.context, &instruction.place);
        let code = match &instruction.operation {
            Operation::Module { id, in_condition } => {
                let code = context.run_module(*id, request).await;
                if *in_condition {
                    self.result = code;
                    request.cause = None;
                    return Continue(());
                }
                code
            }
            &Operation::ModuleAs(id, section) => {
                Context { section, ..context }.run_module(id, request).await
            }
            Operation::FindGroups(store) => {
                let code = Box::pin(context.find_groups(*store, request)).await;
                // A refusal, as for a spent quota, comes after the groups and says nothing of them.
                if matches!(code, Code::Fail | Code::Invalid) {
                    return self.end_block_with(code, request);
                }
                request.cause = None;
                return Continue(());
            }
            Operation::SectionFile(section, entries)
                if section_file_fits(*section, context.section) =>
            {
                context.run_list(entries, request).await
            }
            Operation::SectionFile(section, _) => {
                let error = RunError::WrongSection {
                    written: *section,
                    running: context.section,
                };
                return self.fail(error, place, request);
            }
            operation => {
                for template in operation.templates() {
                    if let Err(error) = template.ask_modules(context, request, self.cut()).await {
                        return self.fail(error.into(), place, request);
                    }
                }
                return self.execute(instruction, request);
            }
        };
        self.code = code;
        let cause = request.cause.take();
        self.ends_section = request.ends_section;
        if code.stops() {
            match cause {
                Some(cause) => request.set_cause_at(place, cause.to_string()),
                None => set_cause_on_stop(request, place, || format!("a module returned {code}")),
            }
        }
        if (code.stops() || self.ends_section) && !instruction.has_actions {
            return self.leave(request);
        }
        Continue(())
    }

    /// A run-time error acts as `return fail`, or in a group ends its block with `fail`.
    fn fail(
        &mut self,
        error: RunError,
        place: &Place,
        request: &mut Request,
    ) -> ControlFlow<Stop<'a>> {
        tracing::error!("{place}: {error}");
        request.set_cause_at(place, error.to_string());
        (self.anchor, self.search) = (None, None);
        self.end_block_with(Code::Fail, request)
    }

    fn end_block_with(&mut self, code: Code, request: &mut Request) -> ControlFlow<Stop<'a>> {
        self.code = code;
        if let Some(block) = self.own_block() {
            block.code = Some(code);
        }
        self.leave_block(request)
    }

    /// Leaves the running policy. A stop code leaves its callers too, up to one that tests it or
    /// has actions for it.
    fn leave(&mut self, request: &mut Request) -> ControlFlow<Stop<'a>> {
        while let Some(caller) = self.callers.pop() {
            self.blocks.truncate(caller.blocks);
            self.end_loops_beyond(caller.blocks, request);
            if let Some(kept) = caller.kept_code {
                self.ends_section = false;
                if let Some(cause) = request.cause.take() {
                    request.trace(cause.place.as_ref(), || Step::Note(cause.text.into()));
                }
                request.trace_leave(self.code);
                self.result = std::mem::replace(&mut self.code, kept);
            } else {
                request.trace_leave(self.code);
            }
            if caller.has_actions
                || caller.kept_code.is_some()
                || !(self.code.stops() || self.ends_section)
            {
                self.next = caller.resume_at;
                self.search = caller.search;
                return Continue(());
            }
        }
        self.end_loops_beyond(0, request);
        request.ends_section = self.ends_section;
        Break(Stop::Finished)
    }

    fn cut(&self) -> Option<(ListName, usize)> {
        self.search.map(|search| (search.list, search.tried))
    }

    fn branch(&mut self, holds: bool, targets: Targets) {
        self.jump(if holds {
            targets.if_true
        } else {
            targets.if_false
        });
    }

    fn jump(&mut self, label: Label) {
        self.next = self.program.labels[label.0];
    }
}

/// Says why the policy stops at `place`: with its own failure message, if it has set one.
fn set_cause_on_stop(request: &mut Request, place: &Place, otherwise: impl FnOnce() -> String) {
    let text = request.failure_message().unwrap_or_else(otherwise);
    request.set_cause_at(place, text);
}

/// The instructions of groups. They are out of line, so that a plain policy does not pay for them.
impl<'a> Interpreter<'a> {
    fn set_code(&mut self, code: Code, place: &Place, request: &mut Request) {
        self.code = code;
        if code.stops() {
            set_cause_on_stop(request, place, || code.name().to_owned());
        }
    }

    fn take_best_code(&mut self) {
        let best = self.blocks.iter().rev().find_map(|block| block.code);
        self.code = best.unwrap_or(self.code);
    }

    fn close(&mut self, request: &mut Request) {
        let code = self.blocks.pop().and_then(|block| block.code);
        self.end_loops_beyond(self.blocks.len(), request);
        self.block_had_no_code = code.is_none();
        self.code = code.unwrap_or(self.code);
        // The cause of a stop code that the block has overridden no longer applies.
        if !self.code.stops() {
            request.cause = None;
        }
    }

    #[inline(never)]
    fn apply_actions(
        &mut self,
        actions: &Actions,
        place: &Place,
        request: &mut Request,
    ) -> ControlFlow<Stop<'a>> {
        if !(actions.follows_block && self.block_had_no_code) {
            let given = self.code;
            let (code, rank) = actions.apply(given, self.context.section);
            self.code = code;
            if code != given {
                let note = format!("{given} counts as {code}");
                request.trace(Some(place), || Step::Note(note.clone()));
                request.cause = None;
                if code.stops() {
                    set_cause_on_stop(request, place, || note);
                }
            }
            match (self.own_block(), rank) {
                (Some(block), Some(rank)) => block.record(code, rank),
                (Some(block), None) => {
                    block.code = Some(code);
                    return self.leave_block(request);
                }
                (None, _) if code.stops() || actions.returns_on(given) => {
                    return self.leave(request);
                }
                (None, _) => {}
            }
        }
        if self.ends_section || self.ends_loop {
            return self.leave_block(request);
        }
        Continue(())
    }

    /// Leaves the innermost block, or outside a group the policy.
    fn leave_block(&mut self, request: &mut Request) -> ControlFlow<Stop<'a>> {
        match self.own_block().map(|block| block.exit) {
            Some(exit) => {
                self.jump(exit);
                Continue(())
            }
            None => self.leave(request),
        }
    }

    /// The innermost block, unless it is a caller's.
    fn own_block(&mut self) -> Option<&mut Block> {
        let inherited = self.callers.last().map_or(0, |caller| caller.blocks);
        self.blocks.get_mut(inherited..)?.last_mut()
    }
}

/// `foreach`.
impl<'a> Interpreter<'a> {
    #[inline(never)]
    fn start_loop(
        &mut self,
        values: &Values,
        place: &Place,
        request: &mut Request,
    ) -> ControlFlow<Stop<'a>> {
        if request.loop_values.len() == MAX_LOOP_DEPTH {
            return self.fail(RunError::LoopsTooDeep, place, request);
        }
        self.loops.push(Loop {
            remaining: values.texts(self.context.scope(request)).into_iter(),
            blocks: self.blocks.len(),
        });
        request.loop_values.push(Expanded::default());
        Continue(())
    }

    #[inline(never)]
    fn next_value(&mut self, place: &Place, request: &mut Request) -> ControlFlow<Stop<'a>> {
        let next = self.loops.last_mut().and_then(|each| each.remaining.next());
        let (Some(value), Some(block)) = (next, self.blocks.last_mut()) else {
            return self.leave_block(request);
        };
        // The result is that of the last round.
        *block = Block::new(block.exit);
        self.loop_steps += self.program.labels[block.exit.0] - self.next;
        if self.loop_steps > MAX_LOOP_STEPS {
            return self.fail(RunError::TooManyLoopSteps, place, request);
        }
        let is_too_long = |name: &ListName| request.lists.get(*name).len() > MAX_COPIED_LENGTH;
        if let Some(name) = ListName::ALL.into_iter().find(is_too_long) {
            return self.fail(RunError::LoopFillsList(name), place, request);
        }
        request.trace(Some(place), || {
            Step::Note(if value.secret {
                format!("foreach: {HIDDEN}")
            } else {
                format!("foreach: \"{}\"", escaped(&value.text))
            })
        });
        if let Some(current) = request.loop_values.last_mut() {
            *current = value;
        }
        Continue(())
    }

    /// Ends the loops whose blocks are no longer among the first `open` ones.
    #[inline]
    fn end_loops_beyond(&mut self, open: usize, request: &mut Request) {
        while self.loops.pop_if(|each| each.blocks > open).is_some() {
            request.loop_values.pop();
            self.ends_loop = false;
        }
    }
}

impl Block {
    fn new(exit: Label) -> Self {
        Self {
            exit,
            code: None,
            rank: 0,
            first_member: 0,
            members_tried: 0,
        }
    }

    fn record(&mut self, code: Code, rank: u32) {
        if rank > self.rank {
            (self.code, self.rank) = (Some(code), rank);
        }
    }

    /// Where to go next: one of `members` from a random start, and the exit after `tries` of them.
    fn next_member(&mut self, members: &[Label], tries: usize) -> Label {
        if self.members_tried >= tries.min(members.len()) {
            return self.exit;
        }
        if self.members_tried == 0 {
            self.first_member = rand::random_range(0..members.len());
        }
        let member = members[(self.first_member + self.members_tried) % members.len()];
        self.members_tried += 1;
        member
    }
}

/// Edits and copies of lists.
impl Interpreter<'_> {
    fn edit(&mut self, edit: &Edit, place: &Place, request: &mut Request) -> Result<(), RunError> {
        let anchor = self.anchor.take();
        let scope = self.context.scope(request);
        let mut decided = false;
        match &edit.items {
            Items::Plain(items) => {
                let changes = Item::evaluate_all(items, scope)?;
                let list = editable(&mut request.lists, edit.list)?;
                let mut cursor = start_cursor(edit.placement, anchor, list);
                for (operator, pair) in changes {
                    let decides = decides_reply(pair.id);
                    decided |= cursor.apply(list, operator, pair) && decides;
                }
            }
            Items::Mixed(items) => {
                let values = items.iter().map(|item| item.evaluate(scope));
                let values = values.collect::<Result<Vec<_>, _>>()?;
                let list = editable(&mut request.lists, edit.list)?;
                check_length(edit.list, list, values.iter().map(Vec::len).sum())?;
                let mut cursor = start_cursor(edit.placement, anchor, list);
                for (item, values) in items.iter().zip(values) {
                    let decides = decides_reply(item.target.attribute.id);
                    decided |= item.apply(values, list, &mut cursor) && decides;
                }
            }
        }
        self.note_edit(decided, place, request);
        Ok(())
    }

    fn copy(&self, copy: &ListCopy, place: &Place, request: &mut Request) -> Result<(), RunError> {
        if copy.from == copy.to {
            return Ok(());
        }
        let mut pairs = request.lists.get(copy.from).clone();
        let list = editable(&mut request.lists, copy.to)?;
        if copy.operator == Operator::AddIfAbsent {
            pairs.retain(|new| {
                !list
                    .iter()
                    .any(|old| (old.id, old.tag) == (new.id, new.tag))
            });
        }
        if copy.operator == Operator::Set {
            list.clear();
        } else {
            check_length(copy.to, list, pairs.len())?;
        }
        let decided = pairs.iter().any(|pair| decides_reply(pair.id));
        if copy.prepends {
            std::mem::swap(list, &mut pairs);
        }
        list.append(&mut pairs);
        self.note_edit(decided, place, request);
        Ok(())
    }

    #[inline]
    fn note_edit(&self, decided: bool, place: &Place, request: &mut Request) {
        if decided {
            request.decided_at = Some(place.clone());
        }
        request.trace_changes(self.context.dictionary(), Some(place));
    }
}

#[inline]
fn editable(lists: &mut Lists, name: ListName) -> Result<&mut PairList, RunError> {
    match lists.get_mut(name) {
        Some(list) => Ok(list),
        None => Err(RunError::NoList(name)),
    }
}

fn check_length(name: ListName, list: &PairList, more: usize) -> Result<(), RunError> {
    if more > 1 && list.len() + more > MAX_COPIED_LENGTH {
        return Err(RunError::ListTooLong(name));
    }
    Ok(())
}

/// Empties the list if the edit replaces it.
#[inline]
fn start_cursor(placement: Placement, anchor: Option<usize>, list: &mut PairList) -> Cursor {
    match (placement, anchor) {
        (Placement::WholeList, _) => {
            list.clear();
            Cursor::at(0)
        }
        (Placement::Head, None) => Cursor::at_head(),
        (Placement::Head, Some(anchor)) => Cursor::at(anchor.min(list.len())),
        (Placement::End, None) => Cursor::at_end(list),
        (Placement::End, Some(anchor)) => Cursor::at(list.len().min(anchor + 1)),
    }
}
