//! Compiled policies, in the form that the interpreter runs.

use std::sync::Arc;

use foldhash::HashMap;
use radgate_pipeline::edit::{Amendment, Item};
use radgate_pipeline::expansion::Template;
use radgate_pipeline::matching::{ExpandedRegex, Relation, Test};
use radgate_pipeline::{Code, Entry, ListName, ModuleId, Reference, Scope, Section, Values};
use radgate_source::{Location, Place};

pub use crate::syntax::{ListCopy, Placement};

pub const HIGHEST_RANK: u32 = 999_999;

/// The instructions of all the policies of one file, one policy after another.
#[derive(Default)]
pub struct Program {
    pub instructions: Vec<Instruction>,
    /// The instruction that each label stands for.
    pub labels: Vec<usize>,
    pub policies: Vec<Policy>,
    pub chains: Vec<EqualityChain>,
}

/// A position in [`Program::labels`].
#[derive(Clone, Copy)]
pub struct Label(pub usize);

pub struct Policy {
    pub name: Arc<str>,
    pub is_group: bool,
    /// The position of its first instruction.
    pub start: usize,
    /// The number of its instructions.
    pub length: usize,
    /// The policies that it calls, and where.
    pub calls: Vec<(usize, Location)>,
    /// The module instances that it runs, and where.
    pub modules: Vec<(ModuleId, RunsIn, Location)>,
}

/// The section as which a policy runs a module.
#[derive(Clone, Copy)]
pub enum RunsIn {
    Current,
    /// That of a section file, which runs nothing from any other.
    Only(Section),
    Always(Section),
}

pub struct Instruction {
    pub operation: Operation,
    pub place: Place,
    /// It holds a module query, whose answer must be fetched first.
    pub has_queries: bool,
    /// An [`Operation::ApplyActions`] follows, and decides what a stop code does.
    pub has_actions: bool,
    /// For a test, the position in [`Program::chains`] of the chain that it is part of.
    pub chain: Option<usize>,
}

/// Where a test jumps.
#[derive(Clone, Copy)]
pub struct Targets {
    pub if_true: Label,
    pub if_false: Label,
}

pub enum Operation {
    Test(Box<Test>, Targets),
    /// Tests the code of the call or module just before, by one test for each possible code.
    TestResult(Box<[Test]>, Targets),
    Relation(Box<Relation>, Targets),
    ExpandedRegex(Box<ExpandedRegex>, Targets),
    /// Tests the current code.
    TestCode(Code, Targets),
    Jump(Label),
    /// Records for the trace that a policy began, or which way an `if` went.
    Branch {
        taken: bool,
    },
    Edit(Box<Edit>),
    Copy(ListCopy),
    /// Begins to look for an edit's anchor in this list.
    StartAnchorSearch(ListName),
    /// Moves the search on by one attribute, or jumps if there is none left.
    NextAnchor(Label),
    AnchorFound,
    Call {
        policy: usize,
        in_condition: bool,
    },
    Module {
        id: ModuleId,
        in_condition: bool,
    },
    ModuleAs(ModuleId, Section),
    SectionFile(Section, Vec<Entry>),
    Print(Box<Template>),
    /// Only its queries have an effect.
    Expand(Box<Template>),
    FindGroups(ModuleId),
    /// Makes the block that has just been opened a `foreach`.
    StartLoop(Box<Values>),
    /// Begins the loop's next round, or leaves its block.
    NextValue,
    Break,
    /// Sets the current code.
    SetCode(Code),
    /// Sets it to the result so far of the innermost block that has one.
    BestCode,
    /// Begins a block that ranks codes, and whose `Close` is at this label.
    Open(Label),
    Close,
    /// Applies actions to the code of the statement just before.
    ApplyActions(Box<Actions>),
    PickMember {
        members: Arc<[Label]>,
        tries: usize,
    },
    Return(Code),
    EndSection,
    End,
}

pub struct Edit {
    pub list: ListName,
    pub placement: Placement,
    pub items: Items,
}

/// Most blocks hold only plain items, which are quicker.
pub enum Items {
    Plain(Vec<Item>),
    Mixed(Vec<Amendment>),
}

impl Program {
    /// The position of the first policy of this name.
    pub fn find(&self, name: &str) -> Option<usize> {
        self.names().position(|other| other == name)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.policies.iter().map(|policy| &*policy.name)
    }
}

impl Operation {
    pub fn templates(&self) -> Vec<&Template> {
        match self {
            Self::Test(test, _) => test.templates().collect(),
            Self::Relation(relation, _) => relation.templates().collect(),
            Self::Edit(edit) => match &edit.items {
                Items::Plain(items) => items.iter().filter_map(Item::template).collect(),
                Items::Mixed(items) => items.iter().filter_map(Amendment::template).collect(),
            },
            Self::ExpandedRegex(test, _) => test.templates().collect(),
            Self::Print(template) | Self::Expand(template) => vec![template],
            _ => Vec::new(),
        }
    }
}

/// Whether a section file for `written` may run in `running`.
pub fn section_file_fits(written: Section, running: Section) -> bool {
    written == running || running.variant_of() == Some(written)
}

/// What is written for one code after a statement, as in `{ fail = return }`.
#[derive(Clone, Copy)]
pub enum Action {
    /// Leave the block with this code.
    Return,
    /// Go on. The block's code is the first with the highest rank.
    Rank(u32),
    Replace(Code),
}

/// What a statement's code does to the block of the group that it is in. These are unlang's rules.
#[derive(Default)]
pub struct Actions {
    /// For each code, the action that is written for it.
    pub written: [Option<Action>; Code::ALL.len()],
    /// The statement is a member of a redundant block.
    pub is_redundant_member: bool,
    /// The statement is a block or a group, which may have given no code.
    pub follows_block: bool,
}

impl Actions {
    /// The code once it is replaced, and its rank. `None` leaves the block.
    pub fn apply(&self, code: Code, section: Section) -> (Code, Option<u32>) {
        match self.written[code as usize] {
            Some(Action::Return) => (code, None),
            Some(Action::Rank(rank)) => (code, Some(rank)),
            Some(Action::Replace(other)) => (other, self.default_rank(other, section)),
            None => (code, self.default_rank(code, section)),
        }
    }

    pub fn returns_on(&self, code: Code) -> bool {
        matches!(self.written[code as usize], Some(Action::Return))
    }

    fn default_rank(&self, code: Code, section: Section) -> Option<u32> {
        if self.is_redundant_member {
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

/// Consecutive `==` tests on one attribute, as one look-up.
pub struct EqualityChain {
    pub subject: Reference,
    /// For each value, the tests that it passes in order: their positions, and where each leads.
    pub passes: HashMap<Box<[u8]>, Vec<(usize, Label)>>,
    /// Where the last test leads when it fails.
    pub exit: Label,
}

impl EqualityChain {
    /// Where the tests from the one at `position` on would end up.
    #[inline]
    pub fn target(&self, position: usize, scope: Scope) -> Label {
        let passed = self.subject.first(scope).and_then(|pair| {
            let tests = self.passes.get(pair.value.as_slice())?;
            tests.get(tests.partition_point(|(at, _)| *at < position))
        });
        passed.map_or(self.exit, |(_, if_true)| *if_true)
    }
}
