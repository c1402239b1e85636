//! The `policy` module. The language itself is in `radgate_policy`.

use radgate_pipeline::{
    Branch, Build, Capabilities, Check, Code, Context, ControlFlow, Module, ModuleId, ModuleType,
    Outcome, Request, Section, Usage,
};
use radgate_policy::{Policies, first_file};
use radgate_source::{Location, Place, Table};

pub const TYPE: ModuleType = ModuleType::new("policy", build)
    .declaring_reply_items()
    .safe_in_dry_run()
    .seeing_outer_name();

/// Runs the policy that is named like the section, or the one that `policy` names.
struct PolicyModule {
    policies: Policies,
    file_name: String,
    /// The policy for each section.
    entry_points: [Option<usize>; Section::ALL.len()],
}

/// Policies with mistakes still give a module, so that the sections that list it are checked too.
fn build(_name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let (path, named_at) = first_file(table);
    let chosen = table.get("policy");
    let policies = Policies::load(&path, &named_at, build)?;
    let program = policies.program();
    let chosen = chosen.and_then(|setting| {
        let found = program.find(setting.string()?);
        if found.is_none() {
            setting.unknown("policy", program.names());
        }
        found
    });
    let entry_points = Section::ALL.map(|section| {
        chosen
            .or_else(|| program.find(section.name()))
            .or_else(|| program.find(section.variant_of()?.name()))
    });
    Some(Box::new(PolicyModule {
        policies,
        file_name: build.loader.name_of(&path),
        entry_points,
    }))
}

impl PolicyModule {
    fn entry_point(&self, section: Section) -> Option<usize> {
        self.entry_points[section as usize]
    }
}

impl Module for PolicyModule {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        match self.entry_point(context.section) {
            Some(policy) => radgate_policy::run(self.policies.program(), policy, context, request),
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
        if self.entry_point(section).is_some() {
            return None;
        }
        let objection = format!("{} has no `policy {section} {{ ... }}`", self.file_name);
        let names = self.policies.program().names();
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
        self.entry_point(section)
            .is_some_and(|policy| self.policies.adds_to_reply(policy))
    }

    fn lint(&self, usage: &Usage, build: &Build) {
        self.policies.lint(usage, build);
    }
}

impl ControlFlow for PolicyModule {
    fn calls(&self, section: Section) -> Vec<(ModuleId, Section, Location)> {
        match self.entry_point(section) {
            Some(policy) => self.policies.modules_called(policy, section),
            None => Vec::new(),
        }
    }

    fn definitions_run(&self, section: Section) -> Vec<Place> {
        match self.entry_point(section) {
            Some(policy) => self.policies.places_reached(policy),
            None => Vec::new(),
        }
    }

    fn branches(&self) -> Vec<Branch> {
        self.policies.branches()
    }
}
