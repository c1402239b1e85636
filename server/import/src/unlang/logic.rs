//! Conditions as the policy language writes them.
//!
//! In FreeRADIUS 3 a comparison with an absent attribute is neither true nor false: it abandons the
//! whole condition. Ours are merely false, so tests for existence go where that would show.

use std::fmt;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Logic {
    Constant(bool),
    Exists(String),
    /// `if (notfound)`.
    Code(String),
    Test {
        text: String,
        /// The attributes that exist whenever it holds.
        needs: Vec<String>,
    },
    Not(Box<Logic>),
    All(Vec<Logic>),
    Any(Vec<Logic>),
}

/// When one of unlang's conditions is true, when it is false, and when it is either.
#[derive(Clone)]
pub(super) struct Ternary {
    pub(super) yes: Logic,
    pub(super) no: Logic,
    pub(super) defined: Logic,
}

impl Ternary {
    /// A condition that is always either true or false.
    pub(super) fn total(yes: Logic) -> Self {
        Self {
            no: yes.clone().negated(),
            yes,
            defined: Logic::Constant(true),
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

impl Logic {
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
        let members = |logic| match logic {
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
        let members = |logic| match logic {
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

impl fmt::Display for Logic {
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
