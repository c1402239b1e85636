//! Runs the command that an Exec-Program or Exec-Program-Wait item in the reply names.
//!
//! An item only picks one of the commands that the admin has listed. Its text has been expanded
//! already, so to split it into arguments would let a user's text add some.

use radgate_pipeline::{
    Build, Capabilities, Code, Context, Module, ModuleType, Outcome, Request, RunDry,
};
use radgate_radius::AttributeId;
use radgate_source::{Setting, Table};

use crate::exec;

pub(crate) const TYPE: ModuleType = ModuleType::new("exec_items", build).finding_no_users();

/// Each attribute, and the key that lists its commands. If a reply has both, the first counts.
const ITEMS: [(&str, &str); 2] = [
    ("Exec-Program", "exec_program"),
    ("Exec-Program-Wait", "exec_program_wait"),
];

struct ExecItems(Vec<(AttributeId, Vec<Command>)>);

struct Command {
    /// The item's text, up to its first expansion.
    start: String,
    has_expansion: bool,
    exec: Box<dyn Module>,
}

fn build(name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let mut items = Vec::new();
    for (attribute, key) in ITEMS {
        let mut commands: Vec<Command> = Vec::new();
        for entry in table.table(key).entries() {
            build.attribute(attribute, &entry.key_location());
            let Some(command) = Command::load(name, entry, build) else {
                continue;
            };
            if commands.iter().any(|other| other.overlaps(&command)) {
                let message = "once it is expanded, this cannot be told from an earlier command";
                build.loader.error(&entry.key_location(), message);
            }
            commands.push(command);
        }
        items.extend(
            build
                .dictionary
                .by_name(attribute)
                .map(|found| (found.id, commands)),
        );
    }
    Some(Box::new(ExecItems(items)))
}

impl Command {
    fn load(name: &str, entry: Setting, build: &Build) -> Option<Self> {
        let table = entry.table()?;
        let exec = (exec::TYPE.build)(name, &table, build);
        table.finish();
        let split = entry.key().split_once('%');
        Some(Self {
            start: split.map_or(entry.key(), |(start, _)| start).to_owned(),
            has_expansion: split.is_some(),
            exec: exec?,
        })
    }

    fn is_named_by(&self, text: &[u8]) -> bool {
        text.strip_prefix(self.start.as_bytes())
            .is_some_and(|rest| self.has_expansion || rest.is_empty())
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.is_named_by(other.start.as_bytes()) || other.is_named_by(self.start.as_bytes())
    }
}

impl ExecItems {
    /// The instance of `exec` for the reply's item, or else the module's code.
    fn choose(&self, request: &mut Request) -> Result<&dyn Module, Code> {
        for (id, commands) in &self.0 {
            let Some(text) = request.lists.reply.value(*id) else {
                continue;
            };
            if let Some(command) = commands.iter().find(|command| command.is_named_by(text)) {
                return Ok(&*command.exec);
            }
            request.set_cause("the reply's item names a command that the module does not list");
            return Err(Code::Fail);
        }
        Err(Code::Noop)
    }
}

impl Module for ExecItems {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        match self.choose(request) {
            Ok(exec) => exec.run(context, request),
            Err(code) => code.into(),
        }
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            dry_run: Some(self),
            ..Capabilities::default()
        }
    }
}

impl RunDry for ExecItems {
    fn dry_run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        match self.choose(request).map(|exec| exec.capabilities().dry_run) {
            Ok(Some(exec)) => exec.dry_run(context, request),
            Ok(None) => Code::Noop.into(),
            Err(code) => code.into(),
        }
    }
}
