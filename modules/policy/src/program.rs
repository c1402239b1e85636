//! Policies in the form that runs.

use std::sync::Arc;

use radgate_pipeline::edit::Item;
use radgate_pipeline::expansion::Template;
use radgate_pipeline::matching::Test;
use radgate_pipeline::text::{Location, Place};
use radgate_pipeline::{Code, Entry, ListName, ModuleId, Section};

use crate::runs::Run;
use crate::syntax::Placement;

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
    pub(crate) start: usize,
    /// The number of its instructions.
    pub(crate) length: usize,
    pub(crate) calls: Vec<(usize, Location)>,
    /// With the section that a section file limits the module to.
    pub(crate) modules: Vec<(ModuleId, Option<Section>, Location)>,
}

pub(crate) struct Instruction {
    pub(crate) operation: Operation,
    pub(crate) place: Place,
    /// It holds a module query, whose answer must be fetched first.
    pub(crate) asks: bool,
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
    Jump(Label),
    /// Records for the trace that a policy began, or which way an `if` went.
    Branch {
        taken: bool,
    },
    Edit(Box<Edit>),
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
    SectionFile(Section, Vec<Entry>),
    Print(Box<Template>),
    Return(Code),
    End,
}

pub(crate) struct Edit {
    pub(crate) list: ListName,
    pub(crate) placement: Placement,
    pub(crate) items: Vec<Item>,
}

impl Operation {
    pub(crate) fn templates(&self) -> Vec<&Template> {
        match self {
            Self::Test(test, _) => test.templates().collect(),
            Self::Edit(edit) => edit.items.iter().filter_map(Item::template).collect(),
            Self::Print(template) => vec![template],
            _ => Vec::new(),
        }
    }
}

/// Whether a section file for `written` may run in `running`.
pub(crate) fn section_file_fits(written: Section, running: Section) -> bool {
    written == running || running.variant_of() == Some(written)
}
