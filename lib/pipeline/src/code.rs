use std::fmt;

/// A module's result. The first four are ordered from worst to best; the rest are stop codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Code {
    NotFound,
    Noop,
    Ok,
    Updated,
    Reject,
    Fail,
    Invalid,
    UserLock,
    Handled,
}

impl Code {
    pub const ALL: [Self; 9] = [
        Self::NotFound,
        Self::Noop,
        Self::Ok,
        Self::Updated,
        Self::Reject,
        Self::Fail,
        Self::Invalid,
        Self::UserLock,
        Self::Handled,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::NotFound => "notfound",
            Self::Noop => "noop",
            Self::Ok => "ok",
            Self::Updated => "updated",
            Self::Reject => "reject",
            Self::Fail => "fail",
            Self::Invalid => "invalid",
            Self::UserLock => "userlock",
            Self::Handled => "handled",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|code| code.name().eq_ignore_ascii_case(name))
    }

    /// Whether the code ends the policy and the section that it occurs in.
    pub fn stops(self) -> bool {
        self > Self::Updated
    }
}

impl fmt::Display for Code {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}
