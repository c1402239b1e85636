mod conditions;
mod edits;
mod statements;

use std::ops::Range;
use std::sync::Arc;

use radgate_pipeline::expansion::Template;
use radgate_pipeline::matching::{Comparison, regex_as_written};
use radgate_pipeline::{Build, Code, Entry, Section, Selection};
use radgate_radius::text::unescape;
use radgate_source::{Diagnostic, Includes, Location, Source};

pub(crate) use self::conditions::code_named;
use crate::files::Definitions;
use crate::lexer::Token;
use crate::parser::parse_section_file;
use crate::program::{Instruction, Label, Operation, Policy, Program, RunsIn};
use crate::syntax::Grouping;

/// Compiles every policy, used or not. What is wrong is reported and left out, so the program is
/// fit to run only if nothing was.
pub(crate) fn compile(definitions: &Definitions, build: &Build) -> Program {
    let mut program = Program::default();
    for definition in &definitions.all {
        let mut compiler = Compiler {
            policy: Policy {
                name: definition.name.clone(),
                is_group: definition.is_group,
                start: program.instructions.len(),
                length: 0,
                calls: Vec::new(),
                modules: Vec::new(),
            },
            program: &mut program,
            definitions,
            source: &definition.location.source,
            build,
            in_group: false,
        };
        compiler.emit(&definition.location.span, Operation::Branch { taken: true });
        if definition.is_group {
            compiler.ranked_block(
                &definition.location.span,
                Grouping::InOrder,
                &definition.body,
            );
        } else {
            compiler.block(&definition.body);
        }
        compiler.emit(&definition.location.span, Operation::End);
        let mut policy = compiler.policy;
        policy.length = program.instructions.len() - policy.start;
        program.policies.push(policy);
    }
    crate::runs::find(&mut program);
    program
}

struct Compiler<'a> {
    program: &'a mut Program,
    policy: Policy,
    definitions: &'a Definitions,
    source: &'a Arc<Source>,
    build: &'a Build<'a>,
    in_group: bool,
}

impl<'a> Compiler<'a> {
    fn call(&mut self, name: &Token, in_condition: bool) -> Option<Operation> {
        let (word, location) = (self.word(name), self.locate(name));
        let Some(policy) = self.definitions.find(word) else {
            if !self.build.loader.has_given_up() {
                let error = Diagnostic::error(&location, format!("undefined policy `{word}`"));
                let names = self
                    .definitions
                    .all
                    .iter()
                    .map(|definition| &*definition.name);
                let nearest = radgate_radius::closest_name(word, names);
                self.build.loader.report(error.suggestion(nearest));
            }
            return None;
        };
        self.policy.calls.push((policy, location));
        Some(Operation::Call {
            policy,
            in_condition,
        })
    }

    fn module(&mut self, name: &Token, in_condition: bool) -> Option<Operation> {
        let location = self.locate(name);
        let id = self.build.module(self.word(name), &location)?;
        self.policy.modules.push((id, RunsIn::Current, location));
        Some(Operation::Module { id, in_condition })
    }

    fn module_as(&mut self, name: &Token, section: Section) -> Option<Operation> {
        let location = self.locate(name);
        let id = self.build.module(self.word(name), &location)?;
        self.policy
            .modules
            .push((id, RunsIn::Always(section), location));
        Some(Operation::ModuleAs(id, section))
    }

    fn section_file(&mut self, path: &Token) -> Option<Operation> {
        let (loader, named_at) = (self.build.loader, self.locate(path));
        let paths = Includes::resolve(loader, &self.text(path), &named_at);
        let [path] = &paths[..] else {
            loader.error(&named_at, "`module` takes one file, not a directory");
            return None;
        };
        let source = loader.read_for(path, &named_at)?;
        let (section, names) = parse_section_file(&source)
            .map_err(|error| loader.report(*error))
            .ok()?;
        let mut entries = Vec::new();
        for name in names {
            let location = source.at(name.span);
            if let Some(id) = self
                .build
                .module(&String::from_utf8_lossy(location.bytes()), &location)
            {
                self.policy
                    .modules
                    .push((id, RunsIn::Only(section), location));
                entries.push(Entry::module(id));
            }
        }
        Some(Operation::SectionFile(section, entries))
    }

    fn code(&self, token: &Token) -> Option<Code> {
        let name = String::from_utf8_lossy(&self.text(token)).into_owned();
        let code = Code::from_name(&name);
        if code.is_none() {
            let error =
                Diagnostic::error(&self.locate(token), format!("unknown return code `{name}`"));
            self.build
                .loader
                .report(error.choices(&name, Code::ALL.map(Code::name)));
        }
        code
    }

    fn selection(&self, token: &Token) -> Option<Selection> {
        let text = self.word(token).trim_start_matches('&');
        Selection::compile(text, &self.locate(token), self.build)
    }

    fn template(&self, token: &Token) -> Option<Template> {
        Template::compile(&self.text(token), &self.locate(token), self.build)
    }

    fn right_side(&self, token: &Token, comparison: Comparison) -> Vec<u8> {
        if comparison.takes_regex() {
            regex_as_written(self.written(token))
        } else {
            self.text(token)
        }
    }

    /// A word, or a string with its escapes read.
    fn text(&self, token: &Token) -> Vec<u8> {
        unescape(self.written(token))
    }

    fn written(&self, token: &Token) -> &'a [u8] {
        let written = token.written(self.source);
        if str::from_utf8(written).is_err() {
            self.build.loader.warn_not_utf8(&self.locate(token));
        }
        written
    }

    fn word(&self, token: &Token) -> &'a str {
        str::from_utf8(self.written(token)).unwrap_or_default()
    }

    fn locate(&self, token: &Token) -> Location {
        self.source.at(token.span.clone())
    }

    fn emit(&mut self, span: &Range<usize>, operation: Operation) -> &mut Instruction {
        let position = self.program.instructions.len();
        self.program.instructions.push(Instruction {
            asks: operation.templates().into_iter().any(Template::has_queries),
            is_settled: false,
            run: None,
            place: self.source.place(span.start),
            operation,
        });
        &mut self.program.instructions[position]
    }

    fn new_label(&mut self) -> Label {
        self.program.labels.push(0);
        Label(self.program.labels.len() - 1)
    }

    fn place_label(&mut self, label: Label) {
        self.program.labels[label.0] = self.program.instructions.len();
    }
}
