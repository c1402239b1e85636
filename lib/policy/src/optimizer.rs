//! Turns a chain of `==` tests on one attribute into one look-up.
//!
//! A policy that picks a VLAN by access point can have thousands of these in a row. Nothing changes
//! between a test that fails and the next, so all the failing ones can be skipped together.

use foldhash::HashMap;
use radgate_pipeline::Reference;
use radgate_pipeline::matching::{Check, Comparison, Subject};
use radgate_radius::DataType;

use crate::program::{EqualityChain, Label, Operation, Program, Targets};

/// Fewer tests than this are quicker one by one.
const SHORTEST_CHAIN: usize = 4;

/// Marks each test that is part of a chain. The tests stay, because a trace shows every one.
pub(crate) fn find_equality_chains(program: &mut Program) {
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
            position = skip_jumps(program, targets.if_false);
        }
        if let Some(exit) = exit.filter(|_| members.len() >= SHORTEST_CHAIN) {
            let chain = EqualityChain {
                subject: subject.clone(),
                passes,
                exit,
            };
            for member in members {
                program.instructions[member].chain = Some(program.chains.len());
            }
            program.chains.push(chain);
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

/// Follows a label past the instructions that only jump or trace.
fn skip_jumps(program: &Program, label: Label) -> usize {
    let mut position = program.labels[label.0];
    loop {
        match program.instructions[position].operation {
            Operation::Branch { .. } => position += 1,
            Operation::Jump(label) => position = program.labels[label.0],
            _ => return position,
        }
    }
}
