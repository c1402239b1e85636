//! What a statement's code does to the block of a group that it stands in. These are unlang's rules.

use radgate_pipeline::{Code, Section};

use crate::program::Label;

pub(crate) const HIGHEST_RANK: u32 = 999_999;

#[derive(Clone, Copy)]
pub(crate) enum Action {
    /// Leave the block with this code.
    Return,
    /// Go on. The block's code is the first with the highest rank.
    Rank(u32),
    Replace(Code),
}

/// What follows a statement that gives a code.
#[derive(Default)]
pub(crate) struct Actions {
    pub(crate) written: [Option<Action>; Code::ALL.len()],
    /// The statement is a member of a redundant block.
    pub(crate) has_standby: bool,
    /// The statement is a block or a group, which may have given no code.
    pub(crate) follows_block: bool,
}

/// A block that is running.
pub(crate) struct Block {
    /// Its [`crate::program::Operation::Close`].
    pub(crate) exit: Label,
    pub(crate) code: Option<Code>,
    rank: u32,
    /// For load balancing: the member that ran first, and how many have run.
    first_member: usize,
    members_tried: usize,
}

impl Actions {
    /// The code once it is replaced, and its rank. `None` leaves the block.
    pub(crate) fn judge(&self, code: Code, section: Section) -> (Code, Option<u32>) {
        match self.written[code as usize] {
            Some(Action::Return) => (code, None),
            Some(Action::Rank(rank)) => (code, Some(rank)),
            Some(Action::Replace(other)) => (other, self.default_rank(other, section)),
            None => (code, self.default_rank(code, section)),
        }
    }

    pub(crate) fn returns_on(&self, code: Code) -> bool {
        matches!(self.written[code as usize], Some(Action::Return))
    }

    fn default_rank(&self, code: Code, section: Section) -> Option<u32> {
        if self.has_standby {
            return (code == Code::Fail).then_some(1);
        }
        match (section, code) {
            _ if section.ends_on(code) => None,
            (Section::Preacct | Section::Accounting, _) => Some(code as u32),
            (Section::Authenticate, Code::Ok) => Some(4),
            (Section::Authenticate, Code::Updated) => Some(3),
            _ => Some(code as u32 + 1),
        }
    }
}

impl Block {
    pub(crate) fn new(exit: Label) -> Self {
        Self {
            exit,
            code: None,
            rank: 0,
            first_member: 0,
            members_tried: 0,
        }
    }

    pub(crate) fn offer(&mut self, code: Code, rank: u32) {
        if rank > self.rank {
            (self.code, self.rank) = (Some(code), rank);
        }
    }

    /// Where to go next: one of `members` from a random start, and the exit after `tries` of them.
    pub(crate) fn next_member(&mut self, members: &[Label], tries: usize) -> Label {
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
