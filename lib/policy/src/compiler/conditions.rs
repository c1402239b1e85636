use radgate_pipeline::edit::ValueText;
use radgate_pipeline::expansion::Template;
use radgate_pipeline::matching::{Comparison, Question, Relation, Side, Subject, Test};
use radgate_pipeline::{Build, Code, Index, Reference};
use radgate_radius::text::escaped;
use radgate_source::Location;

use super::Compiler;
use crate::lexer::{Kind, Token};
use crate::program::{Operation, Targets};
use crate::syntax::{Arm, Condition, Connective, Operand, Statement, Term, Verb};

/// The code that a word in a condition stands for. An attribute of that name comes first.
pub(crate) fn code_named(word: &str, build: &Build) -> Option<Code> {
    Code::from_name(word).filter(|_| build.dictionary.by_name(word).is_none())
}

impl Compiler<'_> {
    pub(super) fn conditional(&mut self, arms: &[Arm], otherwise: &[Statement]) {
        let end = self.new_label();
        for arm in arms {
            let span = &arm.keyword.span;
            let (if_true, if_false) = (self.new_label(), self.new_label());
            self.condition(&arm.condition, Targets { if_true, if_false });
            self.place_label(if_true);
            self.emit(span, Operation::Branch { taken: true });
            self.branch_body(span, &arm.body);
            self.emit(span, Operation::Jump(end));
            self.place_label(if_false);
            self.emit(span, Operation::Branch { taken: false });
        }
        self.branch_body(&arms[arms.len() - 1].keyword.span, otherwise);
        self.place_label(end);
    }

    /// Since the operators group to the right, a term that settles its operator settles them all.
    pub(super) fn condition(&mut self, condition: &Condition, targets: Targets) {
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
            Term::Relation {
                left,
                verb,
                right,
                expands,
            } => {
                let left = left.token();
                if let Some(relation) = self.relation(left, *verb, right, *expands) {
                    self.emit(&left.span, Operation::Relation(Box::new(relation), targets));
                }
            }
            Term::Test {
                left: Operand::Value(left),
                comparison: Comparison::Present,
                right: None,
                ..
            } if left.kind == Kind::Word
                && let Some(code) = code_named(self.word(left), self.build) =>
            {
                self.emit(&left.span, Operation::TestCode(code, targets));
            }
            Term::Test {
                left: Operand::Value(left),
                comparison,
                right,
                ignores_case,
            } => {
                if let Some(test) =
                    self.value_test(left, *comparison, right.as_ref(), *ignores_case)
                {
                    self.emit(&left.span, Operation::Test(Box::new(test), targets));
                }
            }
            Term::Test {
                left: left @ (Operand::Call(name) | Operand::Module(name)),
                comparison,
                right,
                ..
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
        ignores_case: bool,
    ) -> Option<Test> {
        let location = self.locate(left);
        let subject = match left.kind {
            Kind::Word => {
                Reference::compile(self.word(left), &location, self.build).map(Subject::First)
            }
            Kind::Indexed => self.selection(left).map(|selection| match selection.index {
                Index::All => Subject::Any(selection.reference),
                index => Subject::One(selection.reference, index),
            }),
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
            ignores_case,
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
                false,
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
        ignores_case: bool,
    ) -> Option<Test> {
        let right = right.map(|(text, location)| ValueText {
            text,
            expands: false,
            location,
        });
        Test::compile_with_case(
            subject,
            written,
            comparison,
            right,
            ignores_case,
            self.build,
        )
    }

    fn relation(&self, left: &Token, verb: Verb, right: &Token, expands: bool) -> Option<Relation> {
        let left_side = match left.kind {
            Kind::String => self.template(left).map(Side::Text),
            _ => self.selection(left).map(Side::Attribute),
        };
        let right_at = self.locate(right);
        let right_side = || match right.kind {
            Kind::Reference => self.selection(right).map(Side::Attribute),
            _ if expands => self.template(right).map(Side::Text),
            _ => Some(Side::Literal(self.text(right))),
        };
        let (cast, symbol, question) = match verb {
            Verb::Compare(how) => ("", how.symbol(), Question::Compare(how, right_side()?)),
            Verb::CompareNumbers(how) => (
                "integer ",
                how.symbol(),
                Question::CompareNumbers(how, right_side()?),
            ),
            Verb::Within => (
                "",
                "in",
                Question::within(&self.text(right), &right_at, self.build)?,
            ),
        };
        let shown = |token: &Token| match token.kind {
            Kind::String => format!("\"{}\"", escaped(&self.text(token))),
            _ => self.word(token).to_owned(),
        };
        let prefix = if expands { " expand" } else { "" };
        let written = [
            format!("{cast}{} {symbol}{prefix}", shown(left)),
            shown(right),
        ];
        Relation::compile(left_side?, question, written, &right_at, self.build)
    }
}
