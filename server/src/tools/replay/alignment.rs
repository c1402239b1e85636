//! Two traces of one request, merged as a diff merges two files.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use radgate_pipeline::trace::{Event, Step};
use radgate_pipeline::{ListName, Section};
use similar::{Algorithm, DiffTag, capture_diff_slices};

use super::change::name_in;
use super::comparison::{Comparison, Side};
use crate::engine::dry_run::DryRunResult;

pub(super) struct Alignment<'a> {
    /// In a stretch where the traces differ, the new steps come first.
    steps: Vec<Aligned<'a>>,
    /// The attributes whose values differ although the traces, which hide them, read the same.
    changed_secrets: Vec<String>,
}

pub(super) struct Aligned<'a> {
    pub(super) event: &'a Event,
    /// A step that both traces have is given as the new one.
    pub(super) side: Side,
    pub(super) is_matched: bool,
}

impl<'a> Alignment<'a> {
    pub(super) fn new(runs: [&'a DryRunResult; 2], comparison: &Comparison) -> Self {
        let mut alignment = Self {
            steps: Vec::new(),
            changed_secrets: changed_secrets(runs, comparison),
        };
        let [old, new] = runs.map(|run| {
            let events = run.request.trace.iter().flat_map(|trace| &trace.events);
            events
                .filter(|event| !matches!(event.step, Step::Branch { .. }))
                .collect::<Vec<_>>()
        });
        let keys = |events: &[&Event], side| -> Vec<_> {
            events
                .iter()
                .map(|event| alignment.key(event, side))
                .collect()
        };
        let (old_keys, new_keys) = (keys(&old, Side::Old), keys(&new, Side::New));
        for operation in capture_diff_slices(Algorithm::Myers, &old_keys, &new_keys) {
            let (tag, in_old, in_new) = operation.as_tag_tuple();
            let is_matched = tag == DiffTag::Equal;
            let aligned = |side| {
                move |&event| Aligned {
                    event,
                    side,
                    is_matched,
                }
            };
            alignment
                .steps
                .extend(new[in_new].iter().map(aligned(Side::New)));
            if !is_matched {
                alignment
                    .steps
                    .extend(old[in_old].iter().map(aligned(Side::Old)));
            }
        }
        alignment
    }

    /// What a step says, without its place, since lines shift.
    fn key(&self, event: &Event, side: Side) -> u64 {
        let edit = |sign, list: &ListName, pair| {
            let own = self.is_changed_secret(name_in(pair)).then_some(side);
            (sign, list.name(), pair, own)
        };
        let (kind, detail, text, own): (_, _, &str, _) = match &event.step {
            Step::Section(section) => ("section", "", section.name(), None),
            Step::Module(name) => ("module", "", name, None),
            Step::Policy(name) => ("policy", "", name, None),
            Step::Condition { test, holds, .. } => {
                ("if", if *holds { "true" } else { "false" }, test, None)
            }
            Step::Added(list, pair) => edit("+", list, pair.as_str()),
            Step::Removed(list, pair) => edit("-", list, pair.as_str()),
            Step::Note(text) => ("note", "", text, None),
            Step::Branch { .. } => ("branch", "", "", None),
        };
        FixedState::default().hash_one((kind, detail, text, own))
    }

    pub(super) fn is_changed_secret(&self, name: &str) -> bool {
        self.changed_secrets.iter().any(|secret| secret == name)
    }

    pub(super) fn steps(&self) -> impl Iterator<Item = &Aligned<'a>> {
        self.steps.iter()
    }

    pub(super) fn step(&self, index: usize) -> &Aligned<'a> {
        &self.steps[index]
    }

    pub(super) fn first_unmatched(&self, wanted: impl Fn(&Aligned) -> bool) -> Option<usize> {
        self.steps()
            .position(|step| !step.is_matched && wanted(step))
    }

    /// The section that a step is in, and the module of that section's list.
    pub(super) fn surroundings(&self, index: usize) -> (Option<Section>, Option<&Aligned<'a>>) {
        let side = self.steps[index].side;
        let mut module = None;
        let earlier = self.steps[..=index].iter().rev();
        for step in earlier.filter(|step| step.is_matched || step.side == side) {
            match step.event.step {
                Step::Section(section) => return (Some(section), module),
                Step::Module(_) if step.event.depth == 1 => module = module.or(Some(step)),
                _ => {}
            }
        }
        (None, module)
    }

    /// Goes back from a step that only one trace has to the one that it follows from.
    pub(super) fn root_of(&self, start: usize) -> usize {
        let mut current = self.divergence(start).unwrap_or(start);
        // Each round ends earlier in the trace than it began.
        while let Some(edit) = self.edit_read_by(current) {
            current = self
                .divergence(edit)
                .filter(|&earlier| earlier < current)
                .unwrap_or(edit);
        }
        current
    }

    /// The condition or `return` at which the two runs last diverged before this step.
    fn divergence(&self, index: usize) -> Option<usize> {
        let is_shared = |step: &Aligned| {
            step.is_matched
                && !matches!(
                    step.event.step,
                    Step::Added(..) | Step::Removed(..) | Step::Note(_)
                )
        };
        let start = self.steps[..index]
            .iter()
            .rposition(is_shared)
            .map_or(0, |at| at + 1);
        let end = index
            + self.steps[index..]
                .iter()
                .take_while(|step| !step.is_matched)
                .count();
        let conditions = |side| -> Vec<(usize, bool)> {
            let limit = if side == self.steps[index].side {
                index
            } else {
                end
            };
            let of_side = (start..limit).filter(|&at| self.steps[at].side == side);
            let outcomes = of_side.filter_map(|at| match self.steps[at].event.step {
                Step::Condition { holds, .. } => Some((at, holds)),
                _ => None,
            });
            outcomes.collect()
        };
        let (old, new) = (conditions(Side::Old), conditions(Side::New));
        let flipped = old
            .iter()
            .zip(&new)
            .find(|(old, new)| old.1 != new.1)
            .map(|(_, new)| new);
        let extra = || {
            let mut unpaired = new.iter().skip(old.len()).chain(old.iter().skip(new.len()));
            unpaired.find(|(_, holds)| *holds)
        };
        let early_return = || {
            (start..index).find(|&at| {
                let step = &self.steps[at];
                !step.is_matched
                    && matches!(&step.event.step, Step::Note(text) if text.starts_with("return "))
            })
        };
        flipped
            .or_else(extra)
            .map(|(at, _)| *at)
            .or_else(early_return)
    }

    /// An earlier edit, of one trace only, of an attribute that this step tests or copies.
    fn edit_read_by(&self, index: usize) -> Option<usize> {
        let reader = &self.steps[index];
        let is_read = |edit: &Aligned, pair: &str| match &reader.event.step {
            Step::Condition { test, .. } => self.both_test(test) && names(test, name_in(pair)),
            Step::Added(_, copy) => {
                edit.side == reader.side
                    && name_in(pair) != name_in(copy)
                    && value_in(pair) == value_in(copy)
                    && !self.is_changed_secret(name_in(pair))
            }
            _ => false,
        };
        let earlier = self.steps[..index].iter().enumerate();
        let edits = earlier.filter(|(_, step)| match &step.event.step {
            Step::Added(_, pair) | Step::Removed(_, pair) => {
                !step.is_matched && is_read(step, pair)
            }
            _ => false,
        });
        edits
            .max_by_key(|(at, step)| (step.side == Side::New, *at))
            .map(|(at, _)| at)
    }

    /// If so, the condition is as it was, and what it looks at has changed.
    fn both_test(&self, wanted: &str) -> bool {
        [Side::Old, Side::New].into_iter().all(|side| {
            self.steps().any(|step| {
                step.side == side
                    && matches!(&step.event.step, Step::Condition { test, .. } if test == wanted)
            })
        })
    }
}

fn changed_secrets([old, new]: [&DryRunResult; 2], comparison: &Comparison) -> Vec<String> {
    let mut names = Vec::new();
    for (one, other, side) in [(old, new, Side::Old), (new, old, Side::New)] {
        let dictionary = &comparison.config(side).pipeline.dictionary;
        for list in [ListName::Control, ListName::Reply] {
            let others = other.request.lists.get(list);
            let pairs = one.request.lists.get(list).iter();
            let changed = pairs.filter(|pair| dictionary.is_secret(pair) && !others.contains(pair));
            names.extend(changed.map(|pair| name_in(&dictionary.describe(pair)).to_owned()));
        }
    }
    names
}

fn names(test: &str, attribute: &str) -> bool {
    let untagged = attribute.split(':').next().unwrap_or(attribute);
    let mut words = test.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '-');
    words.any(|word| word.eq_ignore_ascii_case(untagged))
}

fn value_in(described: &str) -> &str {
    described
        .split_once(" = ")
        .map_or("", |(_, value)| value.trim_matches('"'))
}
