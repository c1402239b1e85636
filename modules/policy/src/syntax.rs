//! A policy file as it is written. Names and values are still tokens.

use std::ops::Range;

use radgate_pipeline::ListName;
use radgate_pipeline::edit::Operator;
use radgate_pipeline::matching::Comparison;

use crate::lexer::Token;

pub(crate) enum Declaration {
    Policy { name: Token, body: Vec<Statement> },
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
    Print(Token),
    Return(Token),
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
    },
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
pub(crate) enum Placement {
    WholeList,
    Head,
    End,
}

pub(crate) struct Item {
    pub(crate) attribute: Token,
    pub(crate) operator: Operator,
    pub(crate) value: Token,
}
