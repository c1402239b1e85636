mod edits;
mod groups;

use std::ops::ControlFlow::{self, Break, Continue};

use radgate_pipeline::trace::Step;
use radgate_pipeline::{Code, Context, ListName, Outcome, Request, Scope};
use radgate_radius::text::escaped;
use radgate_source::Place;
use smallvec::SmallVec;

use crate::program::{Instruction, Label, Operation, Program, Targets, section_file_fits};
use crate::ranking::Block;

/// An anchor's condition may call a policy that looks for an anchor too, and so multiply the work
/// by a list's length at each level. The bound on steps that is checked at load cannot see that.
const MAX_ANCHOR_TRIALS: u32 = 100_000;

/// One run of one policy.
pub(crate) struct Machine<'a> {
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
    gave_nothing: bool,
    /// A `return` without a code is on its way out.
    ends_section: bool,
}

struct Caller {
    resume_at: usize,
    /// For a call in a condition: the caller's own code, which the call must not touch.
    kept_code: Option<Code>,
    /// It has actions for the code, and so a stop code does not simply pass through it.
    settles: bool,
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

/// Why the machine stopped.
enum Stop<'a> {
    Finished,
    /// This instruction involves another module, and so may have to wait.
    At(&'a Instruction),
}

impl<'a> Machine<'a> {
    pub(crate) fn run(
        program: &'a Program,
        policy: usize,
        context: Context<'a>,
        request: &'a mut Request,
    ) -> Outcome<'a> {
        let mut machine = Self {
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
            gave_nothing: false,
            ends_section: false,
        };
        let Stop::At(mut instruction) = machine.advance(request) else {
            return Outcome::Done(machine.code);
        };
        Outcome::wait(async move {
            loop {
                let flow = machine.execute_waiting(instruction, request).await;
                if flow.is_break() {
                    return machine.code;
                }
                match machine.advance(request) {
                    Stop::At(next) => instruction = next,
                    Stop::Finished => return machine.code,
                }
            }
        })
    }

    fn advance(&mut self, request: &mut Request) -> Stop<'a> {
        loop {
            let instruction = &self.program.instructions[self.next];
            self.next += 1;
            if instruction.asks {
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
            Operation::Test(..) if let (Some(run), None) = (instruction.run, &request.trace) => {
                let scope = Scope {
                    cut: self.cut(),
                    ..self.context.scope(request)
                };
                self.jump(self.program.runs[run].outcome(self.next - 1, scope));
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
                Err(cause) => return self.fail(cause, place, request),
            },
            Operation::Copy(copy) => match self.copy(copy, place, request) {
                Ok(()) => self.code = Code::Updated,
                Err(cause) => return self.fail(cause, place, request),
            },
            Operation::Give(code) => self.give(*code, place, request),
            Operation::BestCode => self.take_best_code(),
            Operation::Open(exit) => self.blocks.push(Block::new(*exit)),
            Operation::Close => self.close(request),
            Operation::Settle(actions) => return self.settle(actions, place, request),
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
                let cause = format!("no anchor within the limit of {MAX_ANCHOR_TRIALS} trials");
                return self.fail(cause, place, request);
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
                    settles: instruction.is_settled,
                    blocks: self.blocks.len(),
                    search: self.search.take(),
                });
                self.next = policy.start;
                // A stop code that a group has passed over must not stop a plain policy.
                if *in_condition || (instruction.is_settled && !policy.is_group) {
                    self.code = Code::Ok;
                }
            }
            Operation::Module { .. } | Operation::ModuleAs(..) | Operation::SectionFile(..) => {
                return Break(Stop::At(instruction));
            }
            Operation::Print(template) => {
                let text = template.expand_for_trace(self.context.scope(request));
                let line = escaped(text.strip_suffix(b"\n").unwrap_or(&text));
                log::info!("{place}: {line}");
                request.trace(Some(place), || Step::Note(format!("print: {line}")));
            }
            Operation::Return(code) => {
                if code.stops() {
                    set_cause_on_stop(request, place, || format!("return {code}"));
                } else {
                    request.trace(Some(place), || Step::Note(format!("return {code}")));
                }
                self.code = *code;
                self.gave_nothing = false;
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
            Operation::SectionFile(section, entries)
                if section_file_fits(*section, context.section) =>
            {
                context.run_list(entries, request).await
            }
            Operation::SectionFile(section, _) => {
                let cause = format!("a file for {section} cannot run in {}", context.section);
                return self.fail(cause, place, request);
            }
            operation => {
                for template in operation.templates() {
                    if let Err(cause) = template.ask_modules(context, request, self.cut()).await {
                        return self.fail(cause, place, request);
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
        if (code.stops() || self.ends_section) && !instruction.is_settled {
            return self.leave(request);
        }
        Continue(())
    }

    /// A run-time error acts as `return fail`, or in a group ends its block with `fail`.
    fn fail(
        &mut self,
        cause: String,
        place: &Place,
        request: &mut Request,
    ) -> ControlFlow<Stop<'a>> {
        log::error!("{place}: {cause}");
        request.set_cause_at(place, cause);
        self.code = Code::Fail;
        (self.anchor, self.search) = (None, None);
        if let Some(block) = self.own_block() {
            block.code = Some(Code::Fail);
        }
        self.leave_block(request)
    }

    /// Leaves the running policy. A stop code leaves its callers too, up to one that tests it or has
    /// actions for it.
    fn leave(&mut self, request: &mut Request) -> ControlFlow<Stop<'a>> {
        while let Some(caller) = self.callers.pop() {
            self.blocks.truncate(caller.blocks);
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
            if caller.settles
                || caller.kept_code.is_some()
                || !(self.code.stops() || self.ends_section)
            {
                self.next = caller.resume_at;
                self.search = caller.search;
                return Continue(());
            }
        }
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

/// Says why the policy stops at `place`: in its own words, if it has given any.
fn set_cause_on_stop(request: &mut Request, place: &Place, otherwise: impl FnOnce() -> String) {
    let text = request.failure_message().unwrap_or_else(otherwise);
    request.set_cause_at(place, text);
}
