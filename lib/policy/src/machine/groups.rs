//! The instructions of groups. They are out of line, so that a plain policy does not pay for them.

use std::ops::ControlFlow::{self, Continue};

use radgate_pipeline::trace::Step;
use radgate_pipeline::{Code, Request};
use radgate_source::Place;

use super::{Machine, Stop, set_cause_on_stop};
use crate::ranking::{Actions, Block};

impl<'a> Machine<'a> {
    pub(super) fn give(&mut self, code: Code, place: &Place, request: &mut Request) {
        self.code = code;
        if code.stops() {
            set_cause_on_stop(request, place, || code.name().to_owned());
        }
    }

    pub(super) fn take_best_code(&mut self) {
        let best = self.blocks.iter().rev().find_map(|block| block.code);
        self.code = best.unwrap_or(self.code);
    }

    pub(super) fn close(&mut self, request: &mut Request) {
        let code = self.blocks.pop().and_then(|block| block.code);
        self.gave_nothing = code.is_none();
        self.code = code.unwrap_or(self.code);
        // The cause of a stop code that was passed over explains nothing now.
        if !self.code.stops() {
            request.cause = None;
        }
    }

    #[inline(never)]
    pub(super) fn settle(
        &mut self,
        actions: &Actions,
        place: &Place,
        request: &mut Request,
    ) -> ControlFlow<Stop<'a>> {
        if !(actions.follows_block && self.gave_nothing) {
            let given = self.code;
            let (code, rank) = actions.judge(given, self.context.section);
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
                (Some(block), Some(rank)) => block.offer(code, rank),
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
        if self.ends_section {
            return self.leave_block(request);
        }
        Continue(())
    }

    /// Leaves the innermost block, or outside a group the policy.
    pub(super) fn leave_block(&mut self, request: &mut Request) -> ControlFlow<Stop<'a>> {
        match self.own_block().map(|block| block.exit) {
            Some(exit) => {
                self.jump(exit);
                Continue(())
            }
            None => self.leave(request),
        }
    }

    /// The innermost block, unless it is a caller's.
    pub(super) fn own_block(&mut self) -> Option<&mut Block> {
        let inherited = self.callers.last().map_or(0, |caller| caller.blocks);
        self.blocks.get_mut(inherited..)?.last_mut()
    }
}
