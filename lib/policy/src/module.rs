use radgate_pipeline::{
    Branch, Build, Capabilities, Check, Code, Context, ControlFlow, Module, ModuleId, ModuleType,
    Outcome, Request, Section, Usage,
};
use radgate_source::{Location, Place, Table};

use crate::calls;
use crate::compiler::compile;
use crate::files::{Definition, Definitions, first_file};
use crate::lints;
use crate::machine::Machine;
use crate::program::{Operation, Program, RunsIn, section_file_fits};

pub const POLICY: ModuleType = ModuleType::new("policy", build)
    .declaring_reply_items()
    .safe_in_dry_run()
    .seeing_outer_name();

/// Runs the policy that is named like the section, or the one that `policy` names.
struct PolicyModule {
    program: Program,
    file_name: String,
    /// The policy for each section.
    entry_points: [Option<usize>; Section::ALL.len()],
    /// Kept only for the lints.
    definitions: Option<Definitions>,
}

/// A program with mistakes is still returned, so that the sections that list it are checked too.
fn build(_name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let (path, named_at) = first_file(table);
    let chosen = table.get("policy");
    let definitions = Definitions::read(&path, &named_at, build)?;
    let program = compile(&definitions, build);
    calls::check(&program.policies, build.loader);
    let chosen = chosen.and_then(|setting| {
        let found = definitions.find(setting.string()?);
        if found.is_none() {
            setting.unknown(
                "policy",
                definitions.all.iter().map(|definition| &*definition.name),
            );
        }
        found
    });
    let entry_points = Section::ALL.map(|section| {
        chosen
            .or_else(|| definitions.find(section.name()))
            .or_else(|| definitions.find(section.variant_of()?.name()))
    });
    Some(Box::new(PolicyModule {
        program,
        file_name: build.loader.name_of(&path),
        entry_points,
        definitions: build.loader.is_linting().then_some(definitions),
    }))
}

impl PolicyModule {
    fn definitions_reached(&self, section: Section) -> impl Iterator<Item = &Definition> {
        let reached = calls::reachable(&self.program.policies, self.entry_points[section as usize]);
        let all = self
            .definitions
            .iter()
            .flat_map(|definitions| &definitions.all);
        all.zip(reached)
            .filter_map(|(definition, reached)| reached.then_some(definition))
    }
}

impl Module for PolicyModule {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        match self.entry_points[context.section as usize] {
            Some(policy) => Machine::run(&self.program, policy, context, request),
            None => Code::Noop.into(),
        }
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            check: Some(self),
            control_flow: Some(self),
            ..Capabilities::default()
        }
    }
}

impl Check for PolicyModule {
    fn objection_to(&self, section: Section) -> Option<String> {
        if self.entry_points[section as usize].is_some() {
            return None;
        }
        let objection = format!("{} has no `policy {section} {{ ... }}`", self.file_name);
        let names = self.program.policies.iter().map(|policy| &*policy.name);
        let is_section = |name: &&str| Section::ALL.iter().any(|section| section.name() == *name);
        let others = names.filter(|name| !is_section(name));
        match radgate_radius::closest_name(section.name(), others) {
            Some(near) => Some(format!(
                "{objection}; it has `{near}`, and policy names must match exactly"
            )),
            None => Some(objection),
        }
    }

    fn adds_to_reply(&self, section: Section) -> bool {
        self.definitions_reached(section).any(lints::adds_to_reply)
    }

    fn lint(&self, usage: &Usage, build: &Build) {
        if let Some(definitions) = &self.definitions {
            lints::check(definitions, &self.program, usage, build);
        }
    }
}

impl ControlFlow for PolicyModule {
    fn calls(&self, section: Section) -> Vec<(ModuleId, Section, Location)> {
        let policies = &self.program.policies;
        let reached = calls::reachable(policies, self.entry_points[section as usize]);
        policies
            .iter()
            .zip(reached)
            .filter(|(_, reached)| *reached)
            .flat_map(|(policy, _)| &policy.modules)
            .filter_map(|(id, runs_in, location)| match *runs_in {
                RunsIn::Only(written) if !section_file_fits(written, section) => None,
                RunsIn::Only(_) | RunsIn::Current => Some((*id, section, location.clone())),
                RunsIn::Always(method) => Some((*id, method, location.clone())),
            })
            .collect()
    }

    fn definitions_run(&self, section: Section) -> Vec<Place> {
        let reached = self.definitions_reached(section);
        reached
            .map(|definition| definition.location.place())
            .collect()
    }

    fn branches(&self) -> Vec<Branch> {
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
}
