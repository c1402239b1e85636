//! Turns a run of `==` tests on one attribute into one look-up.
//!
//! A policy that picks a VLAN by access point can have thousands of these in a row. Nothing changes
//! between a test that fails and the next, so all the failing ones can be skipped together.

use foldhash::HashMap;
use radgate_pipeline::matching::{Check, Comparison, Subject};
use radgate_pipeline::{Reference, Scope};
use radgate_radius::DataType;

use crate::program::{Label, Operation, Program, Targets};

/// Fewer tests than this are quicker one by one.
const SHORTEST_RUN: usize = 4;

pub(crate) struct Run {
    subject: Reference,
    /// For each value, the tests that it passes in order: their positions, and where each leads.
    passes: HashMap<Box<[u8]>, Vec<(usize, Label)>>,
    /// Where the last test leads when it fails.
    exit: Label,
}

impl Run {
    /// Where the tests from the one at `position` on would end up.
    #[inline]
    pub(crate) fn outcome(&self, position: usize, scope: Scope) -> Label {
        let passed = self.subject.first(scope).and_then(|pair| {
            let tests = self.passes.get(pair.value.as_slice())?;
            tests.get(tests.partition_point(|(at, _)| *at < position))
        });
        passed.map_or(self.exit, |(_, if_true)| *if_true)
    }
}

/// Marks each test that is part of a run. The tests stay, because a trace shows every one.
pub(crate) fn find(program: &mut Program) {
    let mut seen = vec![false; program.instructions.len()];
    for start in 0..program.instructions.len() {
        let Some((subject, ..)) = equality_at(program, start) else {
            continue;
        };
        let mut passes = HashMap::<Box<[u8]>, Vec<_>>::default();
        let (mut members, mut exit, mut position) = (Vec::new(), None, start);
        while let Some((reference, value, targets)) = equality_at(program, position)
            && is_same(reference, subject)
            && !std::mem::replace(&mut seen[position], true)
        {
            passes
                .entry(value.into())
                .or_default()
                .push((position, targets.if_true));
            members.push(position);
            exit = Some(targets.if_false);
            position = next_real_step(program, targets.if_false);
        }
        if let Some(exit) = exit.filter(|_| members.len() >= SHORTEST_RUN) {
            let run = Run {
                subject: subject.clone(),
                passes,
                exit,
            };
            for member in members {
                program.instructions[member].run = Some(program.runs.len());
            }
            program.runs.push(run);
        }
    }
}

/// The test at `position`, if it holds exactly when its attribute has certain octets.
fn equality_at(program: &Program, position: usize) -> Option<(&Reference, &[u8], Targets)> {
    let Operation::Test(test, targets) = &program.instructions.get(position)?.operation else {
        return None;
    };
    let (Subject::First(reference), Comparison::Equal, Check::Value(value)) =
        (&test.subject, test.comparison, &test.check)
    else {
        return None;
    };
    // One prefix has several encodings.
    let is_prefix = matches!(
        reference.attribute.data_type,
        DataType::Ipv4Prefix | DataType::Ipv6Prefix
    );
    (!is_prefix).then_some((reference, value, *targets))
}

fn is_same(one: &Reference, other: &Reference) -> bool {
    (one.list, one.attribute.id, one.tag) == (other.list, other.attribute.id, other.tag)
}

/// Follows a label past the instructions that only steer or record.
fn next_real_step(program: &Program, label: Label) -> usize {
    let mut position = program.labels[label.0];
    loop {
        match program.instructions[position].operation {
            Operation::Branch { .. } => position += 1,
            Operation::Jump(label) => position = program.labels[label.0],
            _ => return position,
        }
    }
}
