//! Comparisons that need more than a literal of the left side's type: with another attribute or an
//! expansion, as numbers, and with a network.

use std::net::IpAddr;

use ipnet::IpNet;
use radgate_radius::Attribute;
use radgate_radius::text::{HIDDEN, escaped};
use radgate_source::Location;

use super::{Comparison, same_group};
use crate::expansion::{Template, Text, parse_signed};
use crate::reference::convert;
use crate::trace::Step;
use crate::{Build, Index, Scope, Selection};

pub struct Relation {
    left: Side,
    question: Question,
    /// For the trace: the left side with the operator, and the right side.
    written: [String; 2],
}

pub enum Side {
    Attribute(Selection),
    Text(Template),
    Literal(Vec<u8>),
}

pub enum Question {
    /// In the type of the left side.
    Compare(Comparison, Side),
    CompareNumbers(Comparison, Side),
    Within(IpNet),
}

/// One value of a side. Without an attribute it is text.
struct Value<'a> {
    attribute: Option<&'a Attribute>,
    bytes: Text,
    secret: bool,
}

impl Question {
    pub fn within(network: &[u8], location: &Location, build: &Build) -> Option<Self> {
        let parsed = parse_network(network);
        if parsed.is_none() {
            let shown = escaped(network);
            let message = format!("`{shown}` is not a network such as 192.0.2.0/24");
            build.loader.error(location, message);
        }
        parsed.map(Self::Within)
    }

    fn right(&self) -> Option<&Side> {
        match self {
            Self::Compare(_, right) | Self::CompareNumbers(_, right) => Some(right),
            Self::Within(_) => None,
        }
    }
}

impl Relation {
    /// What can never hold is reported at `right_at`.
    pub fn compile(
        mut left: Side,
        question: Question,
        written: [String; 2],
        right_at: &Location,
        build: &Build,
    ) -> Option<Self> {
        if !left.may_be_secret(right_at.bytes()) {
            build.loader.warn_of_lookalike(right_at);
        }
        let of_groups = left.is_membership();
        let problem = match &question {
            Question::CompareNumbers(_, Side::Literal(text)) if parse_number(text).is_none() => {
                Some("`integer` compares with a whole number")
            }
            Question::Compare(Comparison::Equal | Comparison::NotEqual, _) => None,
            _ if of_groups => Some("groups have no order, and are compared with `==` or `!=`"),
            _ => None,
        };
        if let Some(problem) = problem {
            build.loader.error(right_at, problem);
            return None;
        }
        if let Side::Attribute(selection) = &mut left
            && of_groups
            && selection.index == Index::First
        {
            selection.index = Index::All;
        }
        Some(Self {
            left,
            question,
            written,
        })
    }

    /// The templates whose module queries must be answered first.
    pub fn templates(&self) -> impl Iterator<Item = &Template> {
        let sides = [&self.left].into_iter().chain(self.question.right());
        sides.filter_map(|side| match side {
            Side::Text(template) => Some(template),
            _ => None,
        })
    }

    pub fn holds(&self, scope: Scope) -> bool {
        let lefts = self.left.values(scope);
        let rights = self.rights(scope);
        let any_two = |test: &dyn Fn(&Value, &Value) -> bool| {
            lefts
                .iter()
                .any(|left| rights.iter().any(|right| test(left, right)))
        };
        match &self.question {
            // As with a literal, `!=` holds for someone who is in no group at all.
            Question::Compare(comparison, _) if self.left.is_membership() => {
                let is_member = any_two(&|group, name| same_group(&group.bytes, &name.text()));
                !rights.is_empty() && is_member == (*comparison == Comparison::Equal)
            }
            Question::Compare(comparison, _) => {
                any_two(&|left, right| left.compares(*comparison, right))
            }
            Question::CompareNumbers(comparison, _) => any_two(&|left, right| {
                let numbers = left.number().zip(right.number());
                numbers.is_some_and(|(left, right)| comparison.allows(left.cmp(&right)))
            }),
            Question::Within(network) => lefts
                .iter()
                .filter_map(|left| parse_network(&left.text()))
                .any(|inner| network.contains(&inner)),
        }
    }

    /// A secret on one side hides the other too, since the result would give it away.
    pub fn step(&self, scope: Scope, holds: bool) -> Step {
        let (lefts, rights) = (self.left.values(scope), self.rights(scope));
        let secret = self.left.names_a_secret()
            || self.question.right().is_some_and(Side::names_a_secret)
            || lefts.iter().chain(&rights).any(|value| value.secret);
        let [left, right] = &self.written;
        let (right, found) = match self.question.right() {
            _ if secret => (HIDDEN, HIDDEN.to_owned()),
            None | Some(Side::Literal(_)) => (&**right, describe(&lefts)),
            Some(_) => {
                let found = format!("{} and {}", describe(&lefts), describe(&rights));
                (&**right, found)
            }
        };
        let test = format!("{left} {right}");
        Step::Condition { test, found, holds }
    }

    fn rights<'a>(&'a self, scope: Scope<'a>) -> Vec<Value<'a>> {
        self.question
            .right()
            .map_or_else(Vec::new, |right| right.values(scope))
    }
}

impl Side {
    /// Whether `text`, which it is compared with, would give a secret away.
    fn may_be_secret(&self, text: &[u8]) -> bool {
        let references = match self {
            Self::Attribute(selection) => vec![&selection.reference],
            Self::Text(template) => template.references(),
            Self::Literal(_) => Vec::new(),
        };
        references
            .iter()
            .any(|reference| reference.attribute.is_secret_value(text))
    }

    fn values<'a>(&'a self, scope: Scope<'a>) -> Vec<Value<'a>> {
        let text = |bytes, secret| {
            vec![Value {
                attribute: None,
                bytes,
                secret,
            }]
        };
        match self {
            Self::Literal(literal) => text(Text::from_slice(literal), false),
            Self::Text(template) => {
                let expanded = template.expand(scope);
                text(expanded.text, expanded.secret)
            }
            Self::Attribute(selection) => {
                let attribute = &*selection.reference.attribute;
                let pairs = selection.pairs(scope).into_iter();
                let values = pairs.map(|pair| Value {
                    attribute: Some(attribute),
                    bytes: Text::from_slice(&pair.value),
                    secret: attribute.is_secret_value(&pair.value) || pair.tainted,
                });
                values.collect()
            }
        }
    }

    fn is_membership(&self) -> bool {
        matches!(self, Self::Attribute(selection) if selection.reference.is_membership())
    }

    fn names_a_secret(&self) -> bool {
        match self {
            Self::Attribute(selection) => selection.reference.attribute.secret,
            Self::Text(template) => template
                .references()
                .iter()
                .any(|reference| reference.attribute.secret),
            Self::Literal(_) => false,
        }
    }
}

impl Value<'_> {
    fn text(&self) -> Text {
        let Some(attribute) = self.attribute else {
            return self.bytes.clone();
        };
        let mut text = Text::new();
        attribute.print(&self.bytes, &mut text);
        text
    }

    fn number(&self) -> Option<i128> {
        let typed = self
            .attribute
            .and_then(|attribute| attribute.number(&self.bytes));
        typed.or_else(|| parse_number(&self.text()))
    }

    /// A right side that does not fit the type is like no value, and so compares as false.
    fn compares(&self, comparison: Comparison, right: &Self) -> bool {
        let Some(attribute) = self.attribute else {
            return comparison.allows(self.bytes.cmp(&right.text()));
        };
        let right = match right.attribute {
            Some(from) => convert(from, &right.bytes, attribute, 0),
            None => attribute.parse(&right.bytes, 0),
        };
        right.is_ok_and(|right| comparison.allows(attribute.compare(&self.bytes, &right)))
    }
}

fn describe(values: &[Value]) -> String {
    let quoted = |value: &Value| format!("\"{}\"", escaped(&value.text()));
    match values {
        [] => "nothing".to_owned(),
        _ => values.iter().map(quoted).collect::<Vec<_>>().join(", "),
    }
}

fn parse_number(text: &[u8]) -> Option<i128> {
    parse_signed(str::from_utf8(text).ok()?)
}

/// An address is the network that holds only itself.
fn parse_network(text: &[u8]) -> Option<IpNet> {
    let text = str::from_utf8(text).ok()?;
    let address = || text.parse::<IpAddr>().ok().map(IpNet::from);
    text.parse().ok().or_else(address)
}
