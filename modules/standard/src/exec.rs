use std::fmt::Display;

use radgate_pipeline::edit::{apply_changes, parse_changes};
use radgate_pipeline::program::Program;
use radgate_pipeline::{
    Build, Capabilities, Check, Code, Context, ListName, Module, ModuleType, Outcome, Request,
    RunDry, Section,
};
use radgate_source::Table;

pub(crate) const TYPE: ModuleType = ModuleType::new("exec", build);

/// The code for each exit status. Beyond the end it is `fail`.
const PLAIN_CODES: &[Code] = &[Code::Ok, Code::Reject];
const FREERADIUS_CODES: &[Code] = &[
    Code::Ok,
    Code::Reject,
    Code::Fail,
    Code::Ok,
    Code::Handled,
    Code::Invalid,
    Code::UserLock,
    Code::NotFound,
    Code::Noop,
    Code::Updated,
];
const OUTPUTS: [(&str, Option<ListName>); 4] = [
    ("none", None),
    ("reply", Some(ListName::Reply)),
    ("control", Some(ListName::Control)),
    ("request", Some(ListName::Request)),
];

/// Runs a program. Its exit status is the code, and what it prints may be attributes.
struct Exec {
    program: Program,
    codes: &'static [Code],
    output: Option<ListName>,
    read_only: bool,
    needs_password: bool,
}

fn build(_: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let codes = [("plain", PLAIN_CODES), ("freeradius", FREERADIUS_CODES)];
    Some(Box::new(Exec {
        codes: table.choice("exit_codes", &codes),
        output: table.choice("output", &OUTPUTS),
        read_only: table.boolean("read_only", false),
        needs_password: table.boolean("needs_password", true),
        program: Program::load(table, build)?,
    }))
}

impl Module for Exec {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        if context.section == Section::Authenticate && request.lacks_password(self.needs_password) {
            request.set_cause("the password is missing or empty");
            return Code::Reject.into();
        }
        Outcome::wait(async move {
            let Some(permit) = self.program.requests().enter(context, request).await else {
                return Code::Fail;
            };
            let (Ok((code, cause)) | Err((code, cause))) = self.execute(context, request).await;
            request.set_cause(self.describe(cause));
            permit.finish(request);
            code
        })
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            dry_run: Some(self),
            check: Some(self),
            ..Capabilities::default()
        }
    }
}

impl RunDry for Exec {
    fn dry_run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        if self.read_only {
            return self.run(context, request);
        }
        request.set_cause(format!("would run {}", self.program.path().display()));
        Code::Ok.into()
    }
}

impl Check for Exec {
    fn adds_to_reply(&self, _: Section) -> bool {
        self.output == Some(ListName::Reply)
    }
}

impl Exec {
    fn describe(&self, cause: impl Display) -> String {
        format!("{}: {cause}", self.program.path().display())
    }

    async fn execute(
        &self,
        context: Context<'_>,
        request: &mut Request,
    ) -> Result<(Code, String), (Code, String)> {
        let finished = match self.program.command(context.scope(request)) {
            Ok(command) => self.program.run(command).await,
            Err(error) => Err(error),
        };
        if let Some(error) = finished.as_ref().err().filter(|error| error.is_outage()) {
            request.note_outage(self.describe(error));
        }
        let finished = finished.map_err(|error| (error.code(), error.to_string()))?;
        let code = self
            .codes
            .get(finished.status as usize)
            .copied()
            .unwrap_or(Code::Fail);
        let list = self.output.and_then(|name| request.lists.get_mut(name));
        if let Some(list) = list.filter(|_| code != Code::Fail) {
            let changes = parse_changes(context.dictionary(), &finished.output)
                .map_err(|error| (Code::Fail, format!("its output is not attributes: {error}")))?;
            apply_changes(changes, list);
        }
        Ok((code, format!("exit status {}", finished.status)))
    }
}
