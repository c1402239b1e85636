use std::ops::ControlFlow::{self, Break, Continue};

use radgate_pipeline::edit::{Cursor, Item};
use radgate_pipeline::text::Place;
use radgate_pipeline::trace::Step;
use radgate_pipeline::{Code, Context, ListName, Outcome, Request, Scope};
use radgate_radius::text::escaped;
use smallvec::SmallVec;

use crate::program::{Edit, Instruction, Label, Operation, Program, Targets, section_file_fits};
use crate::syntax::Placement;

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
}

struct Caller {
    resume_at: usize,
    /// For a call in a condition: the caller's own code, which the call must not touch.
    kept_code: Option<Code>,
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
            code: Code::Ok,
            result: Code::Ok,
            callers: SmallVec::new(),
            search: None,
            anchor: None,
            anchor_trials: 0,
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
            Operation::Jump(label) => self.jump(*label),
            Operation::Branch { taken } => {
                request.trace(Some(place), || Step::Branch { taken: *taken })
            }
            Operation::Edit(edit) => match self.edit(edit, place, request) {
                Ok(()) => self.code = Code::Updated,
                Err(cause) => return self.fail(cause, place, request),
            },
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
                self.anchor = self.search.take().map(|search| search.tried - 1)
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
                    search: self.search.take(),
                });
                self.next = policy.start;
                if *in_condition {
                    self.code = Code::Ok;
                }
            }
            Operation::Module { .. } | Operation::SectionFile(..) => {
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
                    request.remark_at(place, format!("return {code}"));
                } else {
                    request.trace(Some(place), || Step::Note(format!("return {code}")));
                }
                self.code = *code;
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
                    request.remark = None;
                    return Continue(());
                }
                code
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
        let remark = request.remark.take();
        if !code.stops() {
            return Continue(());
        }
        let cause = remark.map_or_else(
            || format!("a module returned {code}"),
            |remark| remark.to_string(),
        );
        request.remark_at(place, cause);
        self.leave(request)
    }

    fn edit(&mut self, edit: &Edit, place: &Place, request: &mut Request) -> Result<(), String> {
        let dictionary = self.context.dictionary();
        let anchor = self.anchor.take();
        let changes = Item::evaluate_all(&edit.items, Scope::new(dictionary, request))?;
        let Some(list) = request.lists.get_mut(edit.list) else {
            return Err(format!("there is no {} list at this point", edit.list));
        };
        let mut cursor = match (edit.placement, anchor) {
            (Placement::WholeList, _) => {
                list.clear();
                Cursor::at(0)
            }
            (Placement::Head, None) => Cursor::at_head(),
            (Placement::Head, Some(anchor)) => Cursor::at(anchor.min(list.len())),
            (Placement::End, None) => Cursor::at_end(list),
            (Placement::End, Some(anchor)) => Cursor::at(list.len().min(anchor + 1)),
        };
        for (operator, pair) in changes {
            let steers = Item::steers(pair.id);
            if cursor.apply(list, operator, pair) && steers {
                request.steered_at = Some(place.clone());
            }
        }
        request.trace_changes(dictionary, Some(place));
        Ok(())
    }

    /// A run-time error acts as `return fail`.
    fn fail(
        &mut self,
        cause: String,
        place: &Place,
        request: &mut Request,
    ) -> ControlFlow<Stop<'a>> {
        log::error!("{place}: {cause}");
        request.remark_at(place, cause);
        self.code = Code::Fail;
        self.anchor = None;
        self.leave(request)
    }

    /// Leaves the running policy. A stop code leaves its callers too, up to one that only tests it.
    fn leave(&mut self, request: &mut Request) -> ControlFlow<Stop<'a>> {
        while let Some(caller) = self.callers.pop() {
            if let Some(kept) = caller.kept_code {
                if let Some(remark) = request.remark.take() {
                    request.trace(remark.place.as_ref(), || Step::Note(remark.text.into()));
                }
                request.trace_leave(self.code);
                self.result = std::mem::replace(&mut self.code, kept);
            } else {
                request.trace_leave(self.code);
            }
            if !self.code.stops() {
                self.next = caller.resume_at;
                self.search = caller.search;
                return Continue(());
            }
        }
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
