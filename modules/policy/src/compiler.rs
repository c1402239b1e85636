use std::ops::Range;
use std::sync::Arc;

use radgate_pipeline::edit::{Item, Operator, ValueText};
use radgate_pipeline::expansion::Template;
use radgate_pipeline::matching::{Comparison, Subject, Test, regex_as_written};
use radgate_pipeline::text::{Diagnostic, Includes, Location, Source};
use radgate_pipeline::{Build, Code, Entry, Reference};
use radgate_radius::text::unescape;

use crate::files::{Definitions, inside_quotes};
use crate::lexer::{Kind, Token};
use crate::parser::parse_section_file;
use crate::program::{Edit, Instruction, Label, Operation, Policy, Program, Targets};
use crate::syntax::{self, Arm, Condition, Connective, Operand, Statement, Term};

/// Compiles every policy, used or not. What is wrong is reported and left out, so the program is
/// fit to run only if nothing was.
pub(crate) fn compile(definitions: &Definitions, build: &Build) -> Program {
    let mut program = Program::default();
    for definition in &definitions.all {
        let mut compiler = Compiler {
            policy: Policy {
                name: definition.name.clone(),
                start: program.instructions.len(),
                length: 0,
                calls: Vec::new(),
                modules: Vec::new(),
            },
            program: &mut program,
            definitions,
            source: &definition.location.source,
            build,
        };
        compiler.emit(&definition.location.span, Operation::Branch { taken: true });
        compiler.block(&definition.body);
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
}

impl<'a> Compiler<'a> {
    fn block(&mut self, statements: &[Statement]) {
        for statement in statements {
            let (token, operation) = match statement {
                Statement::If { arms, otherwise } => {
                    self.conditional(arms, otherwise);
                    continue;
                }
                Statement::Edit(edit) => {
                    self.edit(edit);
                    continue;
                }
                Statement::Call(name) => (name, self.call(name, false)),
                Statement::Module(name) if name.kind == Kind::Word => {
                    (name, self.module(name, false))
                }
                Statement::Module(path) => (path, self.section_file(path)),
                Statement::Print(value) => {
                    let template = self.template(value).map(Box::new);
                    (value, template.map(Operation::Print))
                }
                Statement::Return(code) => (code, self.code(code).map(Operation::Return)),
            };
            if let Some(operation) = operation {
                self.emit(&token.span, operation);
            }
        }
    }

    fn conditional(&mut self, arms: &[Arm], otherwise: &[Statement]) {
        let end = self.new_label();
        for arm in arms {
            let span = &arm.keyword.span;
            let (if_true, if_false) = (self.new_label(), self.new_label());
            self.condition(&arm.condition, Targets { if_true, if_false });
            self.place_label(if_true);
            self.emit(span, Operation::Branch { taken: true });
            self.block(&arm.body);
            self.emit(span, Operation::Jump(end));
            self.place_label(if_false);
            self.emit(span, Operation::Branch { taken: false });
        }
        self.block(otherwise);
        self.place_label(end);
    }

    /// Since the operators group to the right, a term that settles its operator settles them all.
    fn condition(&mut self, condition: &Condition, targets: Targets) {
        for (term, connective) in &condition.leading {
            let rest = self.new_label();
            let mut for_term = targets;
            match connective {
                Connective::And => for_term.if_true = rest,
                Connective::Or => for_term.if_false = rest,
            }
            self.term(term, for_term);
            self.place_label(rest);
        }
        self.term(&condition.last, targets);
    }

    fn term(&mut self, term: &Term, targets: Targets) {
        match term {
            Term::Group(inner) => self.condition(inner, targets),
            Term::Not(inner) => {
                let (if_true, if_false) = (targets.if_false, targets.if_true);
                self.term(inner, Targets { if_true, if_false });
            }
            Term::Test {
                left: Operand::Value(left),
                comparison,
                right,
            } => {
                if let Some(test) = self.value_test(left, *comparison, right.as_ref()) {
                    self.emit(&left.span, Operation::Test(Box::new(test), targets));
                }
            }
            Term::Test {
                left: left @ (Operand::Call(name) | Operand::Module(name)),
                comparison,
                right,
            } => {
                let (run, written) = match left {
                    Operand::Call(_) => (self.call(name, true), format!("{}()", self.word(name))),
                    _ => (
                        self.module(name, true),
                        format!("module {}", self.word(name)),
                    ),
                };
                let tests = self.result_tests(name, &written, *comparison, right.as_ref());
                if let (Some(run), Some(tests)) = (run, tests) {
                    self.emit(&name.span, run);
                    self.emit(&name.span, Operation::TestResult(tests, targets));
                }
            }
        }
    }

    fn value_test(
        &self,
        left: &Token,
        comparison: Comparison,
        right: Option<&Token>,
    ) -> Option<Test> {
        let location = self.locate(left);
        let subject = match left.kind {
            Kind::Word => {
                Reference::compile(self.word(left), &location, self.build).map(Subject::First)
            }
            _ => self.template(left).map(Subject::Text),
        };
        // Without its left side the right one has no type, but a regex can still be checked.
        let stand_in = || Template::compile(b"", &location, self.build).map(Subject::Text);
        let valid = subject.is_some();
        let right = right.map(|right| (self.right_side(right, comparison), self.locate(right)));
        let test = self.test(
            subject.or_else(stand_in)?,
            location.bytes(),
            comparison,
            right.as_ref(),
        );
        test.filter(|_| valid)
    }

    fn result_tests(
        &self,
        name: &Token,
        written: &str,
        comparison: Comparison,
        right: Option<&Token>,
    ) -> Option<Box<[Test]>> {
        let right = match (right, comparison) {
            (None, _) | (_, Comparison::Present | Comparison::Absent) => None,
            (Some(regex), _) if comparison.takes_regex() => {
                Some((self.right_side(regex, comparison), self.locate(regex)))
            }
            (Some(code), _) => Some((self.code(code)?.name().into(), self.locate(code))),
        };
        let test_for = |code: Code| {
            let result = Template::compile(code.name().as_bytes(), &self.locate(name), self.build)?;
            self.test(
                Subject::Text(result),
                written.as_bytes(),
                comparison,
                right.as_ref(),
            )
        };
        Code::ALL.into_iter().map(test_for).collect()
    }

    fn test(
        &self,
        subject: Subject,
        written: &[u8],
        comparison: Comparison,
        right: Option<&(Vec<u8>, Location)>,
    ) -> Option<Test> {
        let right = right.map(|(text, location)| ValueText {
            text,
            expands: false,
            location,
        });
        Test::compile(subject, written, comparison, right, self.build)
    }

    fn edit(&mut self, edit: &syntax::Edit) {
        if edit.list.is_outer() {
            let message = format!("`{}` can be read, but not edited", edit.list);
            let help = "edit `reply`, which becomes the final reply, or `session-state`, which both requests share";
            self.build
                .loader
                .report(Diagnostic::error(&self.source.at(edit.head.clone()), message).help(help));
        }
        if let Some(anchor) = &edit.anchor {
            let (next, found, done) = (self.new_label(), self.new_label(), self.new_label());
            self.emit(&edit.head, Operation::StartAnchorSearch(edit.list));
            self.place_label(next);
            self.emit(&edit.head, Operation::NextAnchor(done));
            let (if_true, if_false) = (found, next);
            self.condition(anchor, Targets { if_true, if_false });
            self.place_label(found);
            self.emit(&edit.head, Operation::AnchorFound);
            self.place_label(done);
        }
        let compiled = Edit {
            list: edit.list,
            placement: edit.placement,
            items: edit
                .items
                .iter()
                .filter_map(|item| self.item(edit, item))
                .collect(),
        };
        self.emit(&edit.head, Operation::Edit(Box::new(compiled)));
    }

    fn item(&self, edit: &syntax::Edit, item: &syntax::Item) -> Option<Item> {
        let name = &item.attribute;
        let target =
            Reference::compile_in(edit.list, self.word(name), &self.locate(name), self.build);
        let Some(target) = target else {
            // For the mistakes that the value may hold as well.
            self.template(&item.value);
            return None;
        };
        let value = ValueText {
            text: &self.text(&item.value),
            expands: true,
            location: &self.locate(&item.value),
        };
        let operator = if edit.merges {
            item.operator
        } else {
            Operator::Add
        };
        Item::compile(&target, operator, value, self.build)
    }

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
        self.policy.modules.push((id, None, location));
        Some(Operation::Module { id, in_condition })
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
                self.policy.modules.push((id, Some(section), location));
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
        let written = inside_quotes(&self.source.bytes[token.span.clone()]);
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

    fn emit(&mut self, span: &Range<usize>, operation: Operation) {
        self.program.instructions.push(Instruction {
            asks: operation.templates().into_iter().any(Template::has_queries),
            run: None,
            place: self.source.place(span.start),
            operation,
        });
    }

    fn new_label(&mut self) -> Label {
        self.program.labels.push(0);
        Label(self.program.labels.len() - 1)
    }

    fn place_label(&mut self, label: Label) {
        self.program.labels[label.0] = self.program.instructions.len();
    }
}
