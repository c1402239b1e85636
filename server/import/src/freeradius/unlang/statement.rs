//! What unlang has become, and the two ways to write it: as a policy, or as a section's entries.

use std::fmt;

use radgate_pipeline::{Code, ListName, Section};
use toml::{Table, Value};

const SKIPPED_CALL: &str = "noop # the code of a call that is left out";

/// Such as `ok` and `return`.
pub(super) type Actions = Vec<(String, String)>;

pub(super) enum Statement {
    Step(Step, Actions),
    If {
        arms: Vec<(Condition, Vec<Statement>)>,
        otherwise: Vec<Statement>,
    },
    Edit(ListName, Vec<String>),
    /// An operation on whole lists.
    Copy(String),
    /// A statement that gives no code, as it is written.
    Line(String),
    Return,
    Break,
    /// A call that radgate has no use for. It counts as `noop`, and is written only if that shows.
    SkippedCall,
    /// A comment on what was left out, with whatever could be translated of its contents.
    LeftOut(String, Vec<Statement>),
}

pub(super) enum Step {
    /// With the section that it is to act as, if that is not the current one.
    Module(String, Option<Section>),
    Policy(String),
    Code(Code),
    /// `group`, `redundant` and the like.
    Block(&'static str, Vec<Statement>),
    /// With the attribute or the list that it goes through.
    Foreach(String, Vec<Statement>),
}

impl Statement {
    pub(super) fn plain(step: Step) -> Self {
        Self::Step(step, Actions::new())
    }

    pub(super) fn group(body: Vec<Self>) -> Self {
        Self::plain(Step::Block("group", body))
    }

    /// Whether `wanted` holds for it or for any statement inside it.
    pub(super) fn any(&self, wanted: &impl Fn(&Self) -> bool) -> bool {
        let within = |body: &[Self]| body.iter().any(|inner| inner.any(wanted));
        wanted(self)
            || match self {
                Self::Step(Step::Block(_, body) | Step::Foreach(_, body), _) => within(body),
                Self::If { arms, otherwise } => {
                    arms.iter().any(|(_, body)| within(body)) || within(otherwise)
                }
                _ => false,
            }
    }

    pub(super) fn tests_a_code(&self) -> bool {
        matches!(self, Self::If { arms, .. } if arms.iter().any(|(test, _)| test.tests_a_code()))
    }

    /// As an entry of a section, if one can say the same. `is_member` is for those of a group.
    pub(super) fn as_entry(&self, is_member: bool) -> Option<Value> {
        let Self::Step(step, actions) = self else {
            return None;
        };
        let (key, target) = match step {
            Step::Module(name, None) | Step::Policy(name) => ("module", name.as_str().into()),
            Step::Code(code) => ("module", code.name().into()),
            Step::Module(_, Some(_)) | Step::Block("group", _) | Step::Foreach(..) => return None,
            Step::Block(keyword, members) => {
                let entries = members.iter().map(|member| member.as_entry(true));
                (*keyword, Value::Array(entries.collect::<Option<_>>()?))
            }
        };
        if key == "module" && actions.is_empty() {
            return Some(target);
        }
        let mut table = Table::from_iter([(key.to_owned(), target)]);
        for (code, action) in actions {
            if is_member || code == "default" || action.parse::<u32>().is_ok() {
                return None;
            }
            table.insert(code.clone(), action.as_str().into());
        }
        Some(Value::Table(table))
    }
}

/// The lines of a block's body.
pub(super) fn lines(body: &[Statement]) -> Vec<String> {
    lines_of(body, false)
}

/// `is_tested` says that a test of the code follows the block.
fn lines_of(body: &[Statement], is_tested: bool) -> Vec<String> {
    let mut lines = Vec::new();
    // Until a block gives a code, unlang goes by the result so far of the block around it.
    let may_give_none = |each: &&Statement| {
        matches!(
            each,
            Statement::If { .. } | Statement::LeftOut(..) | Statement::Line(_)
        )
    };
    let leading: Vec<_> = body.iter().take_while(may_give_none).collect();
    let may_end_without_one = !body.is_empty() && leading.len() == body.len();
    if leading.iter().any(|each| each.tests_a_code()) || (is_tested && may_end_without_one) {
        lines.push("best-code".into());
    }
    let last_test = body
        .iter()
        .rposition(|each| each.any(&Statement::tests_a_code));
    for (position, statement) in body.iter().enumerate() {
        let is_tested = is_tested || last_test.is_some_and(|last| position < last);
        match statement {
            Statement::SkippedCall if is_tested => lines.push(SKIPPED_CALL.into()),
            Statement::SkippedCall => {}
            Statement::Step(step, actions) => write_step(step, actions, &mut lines),
            Statement::If { arms, otherwise } => {
                let mut opening = "if";
                for (test, body) in arms {
                    lines.push(format!("{opening} ({test}) {{"));
                    lines.extend(indented(lines_of(body, is_tested)));
                    opening = "} else if";
                }
                if !otherwise.is_empty() {
                    lines.push("} else {".into());
                    lines.extend(indented(lines_of(otherwise, is_tested)));
                }
                lines.push("}".into());
            }
            Statement::Edit(list, items) => match &items[..] {
                [only] => lines.push(format!("{list} = {{ {only} }}")),
                _ => {
                    lines.push(format!("{list} = {{"));
                    lines.extend(items.iter().map(|item| format!("    {item}")));
                    lines.push("}".into());
                }
            },
            Statement::Copy(text) | Statement::Line(text) => lines.push(text.clone()),
            Statement::Return => lines.push("return".into()),
            Statement::Break => lines.push("break".into()),
            Statement::LeftOut(comment, contents) => {
                lines.push(format!("# {comment}"));
                let contents = self::lines(contents).into_iter();
                lines.extend(contents.map(|line| format!("#     {line}")));
            }
        }
    }
    lines
}

pub(super) fn write_body(body: &[Statement], out: &mut Vec<String>) {
    out.extend(indented(lines(body)));
}

fn indented(lines: Vec<String>) -> impl Iterator<Item = String> {
    lines.into_iter().map(|line| format!("    {line}"))
}

fn write_step(step: &Step, actions: &Actions, lines: &mut Vec<String>) {
    let mut last = match step {
        Step::Module(name, None) => format!("module {name}"),
        Step::Module(name, Some(section)) => format!("module {name} as {section}"),
        Step::Policy(name) => format!("{name}()"),
        Step::Code(code) => code.to_string(),
        Step::Block(keyword, body) => {
            lines.push(format!("{keyword} {{"));
            write_body(body, lines);
            "}".into()
        }
        Step::Foreach(values, body) => {
            lines.push(format!("foreach {values} {{"));
            write_body(body, lines);
            "}".into()
        }
    };
    if !actions.is_empty() {
        let actions = actions
            .iter()
            .map(|(code, action)| format!("{code} = {action}"));
        last += &format!(" {{ {} }}", Vec::from_iter(actions).join(", "));
    }
    lines.push(last);
}

/// A condition as the policy language writes it.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Condition {
    Constant(bool),
    Exists(String),
    /// `if (notfound)`.
    Code(String),
    Test {
        text: String,
        /// The attributes that exist whenever it holds.
        needs: Vec<String>,
    },
    Not(Box<Condition>),
    All(Vec<Condition>),
    Any(Vec<Condition>),
}

/// When one of unlang's conditions is true, when it is false, and when it is either.
///
/// In FreeRADIUS 3 a comparison with an absent attribute is neither true nor false: it abandons the
/// whole condition. Ours are merely false, so tests for existence go where that would show.
#[derive(Clone)]
pub(super) struct Ternary {
    pub(super) yes: Condition,
    pub(super) no: Condition,
    pub(super) defined: Condition,
}

impl Ternary {
    /// A condition that is always either true or false.
    pub(super) fn total(yes: Condition) -> Self {
        Self {
            no: yes.clone().negated(),
            yes,
            defined: Condition::Constant(true),
        }
    }

    pub(super) fn negated(self) -> Self {
        Self {
            yes: self.no,
            no: self.yes,
            defined: self.defined,
        }
    }

    pub(super) fn or(self, other: Self) -> Self {
        let defined = self.defined;
        Self {
            defined: defined.clone().and(self.yes.clone().or(other.defined)),
            yes: self.yes.or(defined.and(other.yes)),
            no: self.no.and(other.no),
        }
    }

    pub(super) fn and(self, other: Self) -> Self {
        self.negated().or(other.negated()).negated()
    }

    pub(super) fn size(&self) -> usize {
        self.yes.size() + self.no.size() + self.defined.size()
    }
}

impl Condition {
    pub(super) fn test(text: String) -> Self {
        let needs = Vec::new();
        Self::Test { text, needs }
    }

    pub(super) fn negated(self) -> Self {
        match self {
            Self::Constant(value) => Self::Constant(!value),
            Self::Not(inner) => *inner,
            other => Self::Not(Box::new(other)),
        }
    }

    pub(super) fn and(self, other: Self) -> Self {
        let members = |condition| match condition {
            Self::All(members) => members,
            single => vec![single],
        };
        match (self, other) {
            (Self::Constant(false), _) | (_, Self::Constant(false)) => Self::Constant(false),
            (Self::Constant(true), only) | (only, Self::Constant(true)) => only,
            (first, second) => {
                let mut all = members(first);
                all.retain(|member| !matches!(member, Self::Exists(name) if second.needs(name)));
                if all.is_empty() {
                    return second;
                }
                all.extend(members(second));
                Self::All(all)
            }
        }
    }

    pub(super) fn or(self, other: Self) -> Self {
        let members = |condition| match condition {
            Self::Any(members) => members,
            single => vec![single],
        };
        match (self, other) {
            (Self::Constant(true), _) | (_, Self::Constant(true)) => Self::Constant(true),
            (Self::Constant(false), only) | (only, Self::Constant(false)) => only,
            (first, second) => {
                let mut any = members(first);
                any.extend(members(second));
                Self::Any(any)
            }
        }
    }

    fn needs(&self, attribute: &str) -> bool {
        match self {
            Self::Exists(name) => name == attribute,
            Self::Test { needs, .. } => needs.iter().any(|name| name == attribute),
            Self::All(members) => members.iter().any(|member| member.needs(attribute)),
            Self::Any(members) => members.iter().all(|member| member.needs(attribute)),
            Self::Constant(_) | Self::Code(_) | Self::Not(_) => false,
        }
    }

    pub(super) fn tests_a_code(&self) -> bool {
        matches!(self, Self::Code(_)) || self.members().iter().any(Self::tests_a_code)
    }

    fn size(&self) -> usize {
        1 + self.members().iter().map(Self::size).sum::<usize>()
    }

    fn members(&self) -> &[Self] {
        match self {
            Self::Not(inner) => std::slice::from_ref(inner),
            Self::All(members) | Self::Any(members) => members,
            _ => &[],
        }
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (members, connective) = match self {
            // A string is true unless it is empty.
            Self::Constant(true) => return formatter.write_str("\"always\""),
            Self::Constant(false) => return formatter.write_str("\"\""),
            Self::Exists(text) | Self::Code(text) | Self::Test { text, .. } => {
                return formatter.write_str(text);
            }
            Self::Not(inner) if matches!(**inner, Self::Exists(_) | Self::Code(_)) => {
                return write!(formatter, "!{inner}");
            }
            Self::Not(inner) => return write!(formatter, "!({inner})"),
            Self::All(members) => (members, " && "),
            Self::Any(members) => (members, " || "),
        };
        for (position, member) in members.iter().enumerate() {
            if position > 0 {
                formatter.write_str(connective)?;
            }
            match member {
                Self::All(_) | Self::Any(_) => write!(formatter, "({member})")?,
                _ => write!(formatter, "{member}")?,
            }
        }
        Ok(())
    }
}
