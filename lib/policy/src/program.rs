//! Policies in the form that runs.

use std::sync::Arc;

use radgate_pipeline::edit::{Amendment, Item};
use radgate_pipeline::expansion::Template;
use radgate_pipeline::matching::{Relation, Test};
use radgate_pipeline::{Code, Entry, ListName, ModuleId, Section};
use radgate_source::{Location, Place};

use crate::ranking::Actions;
use crate::runs::Run;
use crate::syntax::{ListCopy, Placement};

/// All the policies of one instance, laid end to end.
#[derive(Default)]
pub(crate) struct Program {
    pub(crate) instructions: Vec<Instruction>,
    /// The instruction that each label stands for.
    pub(crate) labels: Vec<usize>,
    pub(crate) policies: Vec<Policy>,
    pub(crate) runs: Vec<Run>,
}

#[derive(Clone, Copy)]
pub(crate) struct Label(pub(crate) usize);

pub(crate) struct Policy {
    pub(crate) name: Arc<str>,
    pub(crate) is_group: bool,
    pub(crate) start: usize,
    /// The number of its instructions.
    pub(crate) length: usize,
    pub(crate) calls: Vec<(usize, Location)>,
    pub(crate) modules: Vec<(ModuleId, RunsIn, Location)>,
}

/// The section as which a policy runs a module.
#[derive(Clone, Copy)]
pub(crate) enum RunsIn {
    Current,
    /// That of a section file, which runs nothing from any other.
    Only(Section),
    Always(Section),
}

pub(crate) struct Instruction {
    pub(crate) operation: Operation,
    pub(crate) place: Place,
    /// It holds a module query, whose answer must be fetched first.
    pub(crate) asks: bool,
    /// An [`Operation::Settle`] follows, and decides what a stop code does.
    pub(crate) is_settled: bool,
    /// For a test, the run that it is part of.
    pub(crate) run: Option<usize>,
}

#[derive(Clone, Copy)]
pub(crate) struct Targets {
    pub(crate) if_true: Label,
    pub(crate) if_false: Label,
}

pub(crate) enum Operation {
    Test(Box<Test>, Targets),
    /// Tests the code of the call or module just before, by one test for each possible code.
    TestResult(Box<[Test]>, Targets),
    Relation(Box<Relation>, Targets),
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
    /// Moves the search on by one attribute, or gives up and jumps.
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
    /// Sets the current code.
    Give(Code),
    /// Sets it to the result so far of the innermost block that has one.
    BestCode,
    /// Begins a block that ranks codes, and whose `Close` is at this label.
    Open(Label),
    Close,
    /// Acts on the code of the statement just before.
    Settle(Box<Actions>),
    PickMember {
        members: Arc<[Label]>,
        tries: usize,
    },
    Return(Code),
    EndSection,
    End,
}

pub(crate) struct Edit {
    pub(crate) list: ListName,
    pub(crate) placement: Placement,
    pub(crate) items: Items,
}

/// Most blocks hold only plain items, which are quicker.
pub(crate) enum Items {
    Plain(Vec<Item>),
    Mixed(Vec<Amendment>),
}

impl Operation {
    pub(crate) fn templates(&self) -> Vec<&Template> {
        match self {
            Self::Test(test, _) => test.templates().collect(),
            Self::Relation(relation, _) => relation.templates().collect(),
            Self::Edit(edit) => match &edit.items {
                Items::Plain(items) => items.iter().filter_map(Item::template).collect(),
                Items::Mixed(items) => items.iter().filter_map(Amendment::template).collect(),
            },
            Self::Print(template) => vec![template],
            _ => Vec::new(),
        }
    }
}

/// Whether a section file for `written` may run in `running`.
pub(crate) fn section_file_fits(written: Section, running: Section) -> bool {
    written == running || running.variant_of() == Some(written)
}
