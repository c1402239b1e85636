//! The record of what happened to one request. It costs one branch for each step when it is off,
//! and its events never hold a secret.

use std::fmt;
use std::sync::Arc;

use radgate_radius::{Dictionary, Pair, PairList};
use radgate_source::Place;

use crate::{Code, ListName, Section};

/// A request's lists, in the order of [`ListName::ALL`].
pub(crate) type ListsByName<'a> = [&'a PairList; ListName::ALL.len()];

pub struct Trace {
    /// The request list as it arrived. Print it with [`Dictionary::describe`], which hides secrets.
    pub received: PairList,
    pub events: Vec<Event>,
    /// The events that have been entered and not left.
    open: Vec<usize>,
    /// The lists as of the last recorded change.
    recorded: [PairList; ListName::ALL.len()],
}

pub struct Event {
    /// How many sections, modules and policies enclose the step.
    pub depth: usize,
    pub place: Option<Place>,
    pub step: Step,
    /// What a section, a module or a policy ended with.
    pub code: Option<Code>,
}

pub enum Step {
    Section(Section),
    Module(Arc<str>),
    Policy(Arc<str>),
    Condition {
        /// The comparison, as it could be written.
        test: String,
        /// What its left side held.
        found: String,
        holds: bool,
    },
    /// An `if` chose its own block, or passed it over.
    Branch {
        taken: bool,
    },
    Added(ListName, String),
    Removed(ListName, String),
    Note(String),
}

impl Trace {
    pub(crate) fn new(lists: ListsByName) -> Self {
        Self {
            received: lists[ListName::Request as usize].clone(),
            events: Vec::new(),
            open: Vec::new(),
            recorded: lists.map(PairList::clone),
        }
    }

    pub(crate) fn push(&mut self, place: Option<&Place>, step: Step) {
        self.events.push(Event {
            depth: self.open.len(),
            place: place.cloned(),
            step,
            code: None,
        });
    }

    pub(crate) fn enter(&mut self, place: Option<&Place>, step: Step) {
        self.push(place, step);
        self.open.push(self.events.len() - 1);
    }

    pub(crate) fn leave(&mut self, code: Code) {
        if let Some(entered) = self.open.pop() {
            self.events[entered].code = Some(code);
        }
    }

    pub(crate) fn skip_changes(&mut self, lists: ListsByName) {
        self.recorded = lists.map(PairList::clone);
    }

    pub(crate) fn record_changes(
        &mut self,
        lists: ListsByName,
        dictionary: &Dictionary,
        place: Option<&Place>,
    ) {
        let recorded = std::mem::replace(&mut self.recorded, lists.map(PairList::clone));
        for name in ListName::ALL {
            let (before, after) = (&recorded[name as usize], lists[name as usize]);
            if before[..] == after[..] {
                continue;
            }
            for pair in missing_from(after, before) {
                self.push(place, Step::Removed(name, dictionary.describe(pair)));
            }
            for pair in missing_from(before, after) {
                self.push(place, Step::Added(name, dictionary.describe(pair)));
            }
        }
    }
}

/// The pairs of `all` that have no counterpart of their own in `list`.
fn missing_from<'a>(list: &[Pair], all: &'a [Pair]) -> Vec<&'a Pair> {
    let mut unmatched: Vec<&Pair> = list.iter().collect();
    let mut missing = Vec::new();
    for pair in all {
        match unmatched.iter().position(|other| *other == pair) {
            Some(index) => drop(unmatched.remove(index)),
            None => missing.push(pair),
        }
    }
    missing
}

/// The step alone, without its depth or its place.
impl fmt::Display for Event {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.step {
            Step::Section(section) => write!(formatter, "{section}")?,
            Step::Module(name) => write!(formatter, "{name}")?,
            Step::Policy(name) => write!(formatter, "{name}()")?,
            Step::Condition { test, found, holds } => {
                write!(formatter, "{test} is {holds}: found {found}")?;
            }
            Step::Branch { taken: true } => write!(formatter, "block taken")?,
            Step::Branch { taken: false } => write!(formatter, "block passed over")?,
            Step::Added(list, pair) => write!(formatter, "+ {list}:{pair}")?,
            Step::Removed(list, pair) => write!(formatter, "- {list}:{pair}")?,
            Step::Note(text) => write!(formatter, "{text}")?,
        }
        match self.code {
            Some(code) => write!(formatter, " -> {code}"),
            None => Ok(()),
        }
    }
}
