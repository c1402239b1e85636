use std::fmt::Display;
use std::sync::Arc;

use radgate_pipeline::edit::{ChangesError, apply_changes, parse_changes};
use radgate_pipeline::expansion::Piece;
use radgate_pipeline::program::{Program, ProgramError};
use radgate_pipeline::queue::{Permit, Queue};
use radgate_pipeline::{
    AnswerQueries, BoxFuture, Build, Capabilities, Check, Code, Context, ListName, Module,
    ModuleType, Outcome, QueryError, Request, RunDry, Scope, Section,
};
use radgate_radius::{PacketCode, known};
use radgate_source::{Setting, Table};
use tokio::process::Command;

use crate::exec_input::Input;

pub(crate) const TYPE: ModuleType = ModuleType::new("exec", build).answering_queries();

const EXIT_CODES: [(&str, ExitCodes); 2] = [
    ("plain", ExitCodes::Plain),
    ("freeradius", ExitCodes::FreeRadius),
];
const OUTPUTS: [(&str, Option<ListName>); 4] = [
    ("none", None),
    ("reply", Some(ListName::Reply)),
    ("control", Some(ListName::Control)),
    ("request", Some(ListName::Request)),
];

/// Runs a program. Its exit status is the code, and what it prints may be attributes.
struct Exec {
    program: Arc<Program>,
    input: Input,
    waits: bool,
    /// It runs only for a request that has a packet of this type.
    packet_type: Option<PacketCode>,
    codes: ExitCodes,
    output: Option<ListName>,
    read_only: bool,
    needs_password: bool,
}

/// What an exit status other than 0 means.
#[derive(Clone, Copy)]
enum ExitCodes {
    Plain,
    /// It is one more than FreeRADIUS's number for the code.
    FreeRadius,
}

#[derive(Debug, thiserror::Error)]
enum ExecError {
    #[error(transparent)]
    Program(#[from] ProgramError),
    #[error("its output is not attributes: {0}")]
    Output(#[from] ChangesError),
}

fn build(_: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let packet_type = table.get("packet_type");
    Some(Box::new(Exec {
        input: Input::load(table),
        waits: table.boolean("wait", true),
        packet_type: packet_type.and_then(|setting| packet_code(setting, build)),
        codes: table.choice("exit_codes", &EXIT_CODES),
        output: table.choice("output", &OUTPUTS),
        read_only: table.boolean("read_only", false),
        needs_password: table.boolean("needs_password", true),
        program: Arc::new(Program::load(table, build)?),
    }))
}

fn packet_code(setting: Setting, build: &Build) -> Option<PacketCode> {
    let attribute = build.dictionary.by_id(known::PACKET_TYPE)?;
    let number = attribute.value_of(setting.string()?);
    let code = number.and_then(|number| number.try_into().ok());
    if code.is_none() {
        setting.unknown("packet type", attribute.value_names());
    }
    code.map(PacketCode)
}

impl Module for Exec {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        if !self.is_for(request) {
            return Code::Noop.into();
        }
        if context.section == Section::Authenticate && request.lacks_password(self.needs_password) {
            request.set_cause("the password is missing or empty");
            return Code::Reject.into();
        }
        Outcome::wait(async move {
            let Some(permit) = self.program.requests().enter(context, request).await else {
                return Code::Fail;
            };
            if !self.waits {
                return self.start(permit, context, request);
            }
            let (code, cause) = match self.execute(context, request).await {
                Ok(status) => (self.code_for(status), format!("exit status {status}")),
                Err(error) => (error.code(), error.to_string()),
            };
            request.set_cause(self.describe(cause));
            permit.finish(request);
            code
        })
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            dry_run: Some(self),
            check: Some(self),
            queries: Some(self),
            ..Capabilities::default()
        }
    }
}

impl RunDry for Exec {
    fn dry_run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        if self.read_only || !self.is_for(request) {
            return self.run(context, request);
        }
        if self.waits {
            request.note_not_run();
        }
        request.set_cause(format!("would run {}", self.program.path().display()));
        Code::Ok.into()
    }
}

/// `%{NAME:}` gives what the program prints, on one line.
impl AnswerQueries for Exec {
    fn answer(
        &self,
        query: Vec<Piece>,
        context: Context,
        request: &Request,
    ) -> BoxFuture<'_, Result<Vec<u8>, QueryError>> {
        let command = self.command(context.scope(request));
        Box::pin(async move {
            if !query.is_empty() {
                let cause = "it takes no text after the colon; give it `arguments`";
                return Err(QueryError::Refused(cause.into()));
            }
            let finished = async { self.program.run(command?).await };
            let finished = finished.await.map_err(|error: ProgramError| {
                if error.is_outage() {
                    QueryError::Unavailable(self.describe(error))
                } else {
                    QueryError::Refused(self.describe(error))
                }
            })?;
            if finished.status != 0 {
                let cause = format_args!("exit status {}", finished.status);
                return Err(QueryError::Refused(self.describe(cause)));
            }
            let printed = finished.output.trim_ascii_end().iter();
            Ok(printed.map(|byte| b' '.max(*byte)).collect())
        })
    }

    fn reads_a_secret(&self, scope: Scope) -> bool {
        self.program.is_given_a_secret(scope) || self.input.has_a_secret(scope)
    }

    fn is_read_only(&self) -> bool {
        self.read_only
    }

    fn queue_for_queries(&self) -> Option<&Queue> {
        Some(self.program.requests())
    }
}

impl Check for Exec {
    fn objection_to(&self, section: Section) -> Option<String> {
        (section == Section::Authenticate && !self.waits)
            .then(|| "with `wait = false` it gives `ok` whatever the password is".to_owned())
    }

    fn adds_to_reply(&self, _: Section) -> bool {
        self.output == Some(ListName::Reply)
    }
}

impl Exec {
    fn is_for(&self, request: &Request) -> bool {
        let codes = [
            Some(request.code),
            request.reply_code,
            request.proxy_reply_code,
        ];
        self.packet_type.is_none() || codes.contains(&self.packet_type)
    }

    fn command(&self, scope: Scope) -> Result<Command, ProgramError> {
        let mut command = self.program.command(scope)?;
        let mut variables = self.input.variables(scope)?;
        // No attribute from the network may take the place of one of the admin's variables.
        let is_set = |name: &str| command.as_std().get_envs().any(|(set, _)| set == name);
        variables.retain(|(name, _)| !is_set(name));
        command.envs(variables);
        Ok(command)
    }

    /// Leaves the program running. It keeps the request's turn, so that their number has a bound.
    fn start(&self, permit: Permit, context: Context, request: &mut Request) -> Code {
        let command = match self.command(context.scope(request)) {
            Ok(command) => command,
            Err(error) => {
                request.set_cause(self.describe(&error));
                return error.code();
            }
        };
        let program = self.program.clone();
        tokio::spawn(async move {
            if let Err(error) = program.run(command).await {
                tracing::warn!("{}: {error}", program.path().display());
            }
            drop(permit);
        });
        Code::Ok
    }

    fn describe(&self, cause: impl Display) -> String {
        format!("{}: {cause}", self.program.path().display())
    }

    fn code_for(&self, status: i32) -> Code {
        match (self.codes, status) {
            (_, 0) => Code::Ok,
            (ExitCodes::Plain, 1) => Code::Reject,
            (ExitCodes::FreeRadius, 1..) => {
                Code::from_freeradius_number(status as usize - 1).unwrap_or(Code::Fail)
            }
            _ => Code::Fail,
        }
    }

    /// Runs the program, applies its output, and returns its exit status.
    async fn execute(&self, context: Context<'_>, request: &mut Request) -> Result<i32, ExecError> {
        let finished = match self.command(context.scope(request)) {
            Ok(command) => self.program.run(command).await,
            Err(error) => Err(error),
        };
        if let Some(error) = finished.as_ref().err().filter(|error| error.is_outage()) {
            request.note_outage(self.describe(error));
        }
        let finished = finished?;
        let code = self.code_for(finished.status);
        let list = self.output.and_then(|name| request.lists.get_mut(name));
        if let Some(list) = list.filter(|_| code != Code::Fail) {
            let changes = parse_changes(context.dictionary(), &finished.output)?;
            apply_changes(changes, list);
        }
        Ok(finished.status)
    }
}

impl ExecError {
    fn code(&self) -> Code {
        match self {
            Self::Program(error) => error.code(),
            Self::Output(_) => Code::Fail,
        }
    }
}
