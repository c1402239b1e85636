//! Loads a policy file, and answers questions about what its policies can reach.

use std::path::Path;

use radgate_pipeline::{Branch, Build, ModuleId, Section, Usage};
use radgate_source::{Loader, Location, Place};

use crate::compiler::compile;
use crate::definitions::{Definition, Definitions};
use crate::lints;
use crate::program::{Operation, Policy, Program, RunsIn, section_file_fits};

/// Policies that each call the next one twice have no cycle, yet would run for ever in practice.
const MAX_STEPS: u64 = 10_000_000;

/// The policies of one file and of the files that it includes. Each is known by its position in
/// [`Program::policies`].
pub struct Policies {
    program: Program,
    /// Kept only when the loader is linting.
    definitions: Option<Definitions>,
}

impl Policies {
    /// Mistakes are reported to the loader, and the result is fit to run only if there were none.
    /// `None` if the first file cannot be read, which is reported at `named_at`.
    pub fn load(path: &Path, named_at: &Location, build: &Build) -> Option<Self> {
        let definitions = Definitions::read(path, named_at, build)?;
        let program = compile(&definitions, build);
        check_calls(&program.policies, build.loader);
        Some(Self {
            program,
            definitions: build.loader.is_linting().then_some(definitions),
        })
    }

    #[inline]
    pub fn program(&self) -> &Program {
        &self.program
    }

    /// The module instances that `policy` can run when it runs in `section`, each with the section
    /// that it then runs as, and where it is named.
    pub fn modules_called(
        &self,
        policy: usize,
        section: Section,
    ) -> Vec<(ModuleId, Section, Location)> {
        let policies = &self.program.policies;
        policies
            .iter()
            .zip(reachable(policies, policy))
            .filter(|(_, reached)| *reached)
            .flat_map(|(policy, _)| &policy.modules)
            .filter_map(|(id, runs_in, location)| match *runs_in {
                RunsIn::Only(written) if !section_file_fits(written, section) => None,
                RunsIn::Only(_) | RunsIn::Current => Some((*id, section, location.clone())),
                RunsIn::Always(method) => Some((*id, method, location.clone())),
            })
            .collect()
    }

    /// The start of each policy and both directions of each `if`, for test coverage.
    pub fn branches(&self) -> Vec<Branch> {
        let mut branches = Vec::new();
        for policy in &self.program.policies {
            let instructions = &self.program.instructions[policy.start..][..policy.length];
            for (position, instruction) in instructions.iter().enumerate() {
                if let Operation::Branch { taken } = instruction.operation {
                    let if_missed = match taken {
                        true if position == 0 => format!("the policy `{}` never runs", policy.name),
                        true => "this condition is never true".to_owned(),
                        false => "this condition is never false".to_owned(),
                    };
                    let place = instruction.place.clone();
                    branches.push(Branch {
                        place,
                        taken,
                        if_missed,
                    });
                }
            }
        }
        branches
    }

    /// Reports what loads but looks wrong.
    pub fn lint(&self, usage: &Usage, build: &Build) {
        if let Some(definitions) = &self.definitions {
            lints::check(definitions, &self.program, usage, build);
        }
    }

    /// For lints: whether `policy`, or one that it calls, puts attributes in the reply.
    pub fn adds_to_reply(&self, policy: usize) -> bool {
        self.definitions_reached(policy).any(lints::adds_to_reply)
    }

    /// For lints: where `policy` and those that it calls are defined.
    pub fn places_reached(&self, policy: usize) -> Vec<Place> {
        self.definitions_reached(policy)
            .map(|definition| definition.location.place())
            .collect()
    }

    fn definitions_reached(&self, policy: usize) -> impl Iterator<Item = &Definition> {
        let all = self
            .definitions
            .iter()
            .flat_map(|definitions| &definitions.all);
        all.zip(reachable(&self.program.policies, policy))
            .filter_map(|(definition, reached)| reached.then_some(definition))
    }
}

#[derive(Clone, Copy)]
enum Visit {
    Unseen,
    Open,
    /// The most instructions that it can run, counting those of its callees.
    Done(u64),
}

/// Reports policies that call each other in a cycle or can run too long, so that every policy ends.
/// It keeps its own stack, because a chain of calls can be as long as the file.
fn check_calls(policies: &[Policy], loader: &Loader) {
    let mut visits = vec![Visit::Unseen; policies.len()];
    for root in 0..policies.len() {
        if !matches!(visits[root], Visit::Unseen) {
            continue;
        }
        visits[root] = Visit::Open;
        let mut path = vec![(root, policies[root].calls.iter())];
        while let Some((caller, calls)) = path.last_mut() {
            let Some((callee, location)) = calls.next() else {
                visits[*caller] = Visit::Done(count_steps(&policies[*caller], &visits, loader));
                path.pop();
                continue;
            };
            match visits[*callee] {
                Visit::Unseen => {
                    visits[*callee] = Visit::Open;
                    path.push((*callee, policies[*callee].calls.iter()));
                }
                Visit::Open if !loader.has_given_up() => {
                    let on_path = path.iter().map(|(policy, _)| policy);
                    let cycle = on_path
                        .skip_while(|policy| *policy != callee)
                        .chain([callee]);
                    let names: Vec<_> = cycle.map(|policy| &*policies[*policy].name).collect();
                    let message = format!(
                        "these policies call each other in a cycle: {}",
                        names.join(" -> ")
                    );
                    loader.error(location, message);
                }
                _ => {}
            }
        }
    }
}

fn count_steps(policy: &Policy, visits: &[Visit], loader: &Loader) -> u64 {
    let mut steps = policy.length as u64;
    for (callee, location) in &policy.calls {
        if let Visit::Done(more) = visits[*callee] {
            steps += more;
        }
        if steps > MAX_STEPS {
            let name = &policy.name;
            let message = format!(
                "with its calls, `{name}` can take more than the limit of {MAX_STEPS} steps"
            );
            loader.error(location, message);
            return 0;
        }
    }
    steps
}

/// Whether each policy can be reached from `root`.
fn reachable(policies: &[Policy], root: usize) -> Vec<bool> {
    let mut reached = vec![false; policies.len()];
    let mut pending = vec![root];
    while let Some(policy) = pending.pop() {
        if !std::mem::replace(&mut reached[policy], true) {
            pending.extend(policies[policy].calls.iter().map(|(callee, _)| *callee));
        }
    }
    reached
}
