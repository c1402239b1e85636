//! A policy file as it is written, and ways to visit its parts. Names and values are still tokens.

use std::ops::Range;

use radgate_pipeline::edit::Operator;
use radgate_pipeline::matching::Comparison;
use radgate_pipeline::{ListName, Section};

use crate::lexer::Token;

pub(crate) enum Declaration {
    Policy {
        name: Token,
        is_group: bool,
        body: Vec<Statement>,
    },
    Include(Token),
}

pub(crate) enum Statement {
    /// `if`, each `else if`, and the final `else`.
    If {
        arms: Vec<Arm>,
        otherwise: Vec<Statement>,
    },
    Edit(Edit),
    Call(Token),
    /// An instance's name, or a section file's in quotes.
    Module(Token),
    /// `module NAME as SECTION`
    ModuleAs(Token, Section),
    Print(Token),
    Return(Token),
    /// `return` without a code.
    EndSection(Token),
    Code(Token),
    /// `best-code`
    BestCode(Token),
    Copy(ListCopy),
    Block {
        keyword: Token,
        grouping: Grouping,
        body: Vec<Statement>,
    },
    Foreach {
        keyword: Token,
        values: Token,
        body: Vec<Statement>,
    },
    Break(Token),
    /// `expand "..."`, for what its queries do.
    Expand(Token),
    /// `find-groups NAME`
    FindGroups(Token),
    /// A statement and its `{ code = action }`.
    WithActions {
        statement: Box<Statement>,
        opening: Token,
        written: Vec<(Token, Token)>,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Grouping {
    InOrder,
    Redundant,
    LoadBalance,
    RedundantLoadBalance,
}

/// `reply += session-state`
#[derive(Clone)]
pub struct ListCopy {
    pub to: ListName,
    pub operator: Operator,
    /// `^=`, which is `+=` at the head.
    pub prepends: bool,
    pub from: ListName,
    pub span: Range<usize>,
}

pub(crate) struct Arm {
    pub(crate) keyword: Token,
    pub(crate) condition: Condition,
    pub(crate) body: Vec<Statement>,
}

/// Terms joined by `&&` and `||`, which have equal precedence and group to the right.
pub(crate) struct Condition {
    pub(crate) leading: Vec<(Term, Connective)>,
    pub(crate) last: Box<Term>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Connective {
    And,
    Or,
}

pub(crate) enum Term {
    Not(Box<Term>),
    Group(Condition),
    Test {
        left: Operand,
        comparison: Comparison,
        right: Option<Token>,
        ignores_case: bool,
    },
    /// `=~ expand "..."`
    ExpandedRegex {
        left: Operand,
        comparison: Comparison,
        regex: Token,
        ignores_case: bool,
    },
    /// A comparison whose right side is not a literal of the left side's type.
    Relation {
        left: Operand,
        kind: RelationKind,
        right: Token,
        expands: bool,
    },
}

#[derive(Clone, Copy)]
pub(crate) enum RelationKind {
    Compare(Comparison),
    CompareNumbers(Comparison),
    Within,
}

pub(crate) enum Operand {
    /// A reference, or a string to expand.
    Value(Token),
    Call(Token),
    Module(Token),
}

pub(crate) struct Edit {
    pub(crate) list: ListName,
    /// The list's name and the operator.
    pub(crate) head: Range<usize>,
    pub(crate) placement: Placement,
    /// Item operators count. Otherwise every item is added.
    pub(crate) merges: bool,
    pub(crate) anchor: Option<Condition>,
    pub(crate) items: Vec<Item>,
}

/// Where new items go. With an anchor, `Head` is before it and `End` is after it.
#[derive(Clone, Copy, PartialEq)]
pub enum Placement {
    WholeList,
    Head,
    End,
}

pub(crate) struct Item {
    pub(crate) attribute: Token,
    pub(crate) operator: ItemOperator,
    pub(crate) ignores_case: bool,
    pub(crate) value: Token,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ItemOperator {
    Plain(Operator),
    Prepend,
    Filter(Comparison),
}

impl Statement {
    /// What stands for it in a message or a trace.
    pub(crate) fn span(&self) -> Range<usize> {
        match self {
            Self::If { arms, .. } => arms[0].keyword.span.clone(),
            Self::Edit(edit) => edit.head.clone(),
            Self::Copy(copy) => copy.span.clone(),
            Self::WithActions { statement, .. } => statement.span(),
            Self::Call(token)
            | Self::Module(token)
            | Self::ModuleAs(token, _)
            | Self::Print(token)
            | Self::Return(token)
            | Self::EndSection(token)
            | Self::Code(token)
            | Self::BestCode(token)
            | Self::Break(token)
            | Self::Expand(token)
            | Self::FindGroups(token)
            | Self::Foreach { keyword: token, .. }
            | Self::Block { keyword: token, .. } => token.span.clone(),
        }
    }
}

impl ItemOperator {
    pub(crate) fn from_symbol(symbol: &[u8]) -> Option<Self> {
        match Comparison::from_symbol(symbol) {
            Some(Comparison::Present) => None,
            Some(comparison) => Some(Self::Filter(comparison)),
            None if symbol == b"^=" => Some(Self::Prepend),
            None => Operator::from_symbol(symbol).map(Self::Plain),
        }
    }

    pub(crate) fn takes_regex(self) -> bool {
        matches!(self, Self::Filter(comparison) if comparison.takes_regex())
    }

    pub(crate) fn only_adds(self) -> bool {
        !matches!(self, Self::Plain(Operator::Remove) | Self::Filter(_))
    }

    /// A limit such as `<=` adds its item if there is none.
    pub(crate) fn may_add(self) -> bool {
        use Comparison::{Greater, GreaterOrEqual, Less, LessOrEqual};
        self.only_adds()
            || matches!(
                self,
                Self::Filter(Less | LessOrEqual | Greater | GreaterOrEqual)
            )
    }
}

impl Operand {
    pub(crate) fn token(&self) -> &Token {
        let (Self::Value(token) | Self::Call(token) | Self::Module(token)) = self;
        token
    }
}

/// Visits the statements of a block and of all the blocks inside it.
pub(crate) fn each_statement(block: &[Statement], visit: &mut impl FnMut(&Statement)) {
    for statement in block {
        visit(statement);
        match statement {
            Statement::If { arms, otherwise } => {
                for arm in arms {
                    each_statement(&arm.body, visit);
                }
                each_statement(otherwise, visit);
            }
            Statement::Block { body, .. } | Statement::Foreach { body, .. } => {
                each_statement(body, visit);
            }
            Statement::WithActions { statement, .. } => {
                each_statement(std::slice::from_ref(statement), visit);
            }
            _ => {}
        }
    }
}

/// The conditions that a statement has itself, without those of its blocks.
pub(crate) fn conditions_of(statement: &Statement) -> Vec<&Condition> {
    match statement {
        Statement::If { arms, .. } => arms.iter().map(|arm| &arm.condition).collect(),
        Statement::Edit(edit) => edit.anchor.iter().collect(),
        _ => Vec::new(),
    }
}

pub(crate) fn terms_of(condition: &Condition) -> impl Iterator<Item = &Term> {
    let leading = condition.leading.iter().map(|(term, _)| term);
    leading.chain([&*condition.last])
}

/// The left side of every test.
pub(crate) fn operands_of(condition: &Condition) -> Vec<&Operand> {
    let tests = tests_of(condition).into_iter();
    tests.map(|(left, _)| left).collect()
}

/// Every test, with its left side.
pub(crate) fn tests_of(condition: &Condition) -> Vec<(&Operand, &Term)> {
    let mut tests = Vec::new();
    let mut pending: Vec<_> = terms_of(condition).collect();
    while let Some(term) = pending.pop() {
        match term {
            Term::Not(inner) => pending.push(inner),
            Term::Group(inner) => pending.extend(terms_of(inner)),
            Term::Test { left, .. }
            | Term::Relation { left, .. }
            | Term::ExpandedRegex { left, .. } => tests.push((left, term)),
        }
    }
    tests
}
