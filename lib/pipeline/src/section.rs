//! The sections that a request passes through, and the return codes of the modules in them.

use std::fmt;
use std::pin::Pin;
use std::task::{self, Poll};

/// A stage in the handling of a request, with its own list of modules.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Section {
    Authorize,
    Authenticate,
    PostAuth,
    PostAuthReject,
    PreProxy,
    PostProxy,
    PostProxyFail,
    Preacct,
    Accounting,
    RecvCoa,
    SendCoa,
    TacacsAuthorize,
}

impl Section {
    pub const ALL: [Self; 12] = [
        Self::Authorize,
        Self::Authenticate,
        Self::PostAuth,
        Self::PostAuthReject,
        Self::PreProxy,
        Self::PostProxy,
        Self::PostProxyFail,
        Self::Preacct,
        Self::Accounting,
        Self::RecvCoa,
        Self::SendCoa,
        Self::TacacsAuthorize,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Authorize => "authorize",
            Self::Authenticate => "authenticate",
            Self::PostAuth => "post-auth",
            Self::PostAuthReject => "post-auth-reject",
            Self::PreProxy => "pre-proxy",
            Self::PostProxy => "post-proxy",
            Self::PostProxyFail => "post-proxy-fail",
            Self::Preacct => "preacct",
            Self::Accounting => "accounting",
            Self::RecvCoa => "recv-coa",
            Self::SendCoa => "send-coa",
            Self::TacacsAuthorize => "tacacs-authorize",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|section| section.name().eq_ignore_ascii_case(name))
    }

    /// Whether stores look the user up here.
    pub fn finds_users(self) -> bool {
        matches!(self, Self::Authorize | Self::TacacsAuthorize)
    }

    /// The section in whose place this one runs after a reject or a failure.
    pub fn variant_of(self) -> Option<Self> {
        match self {
            Self::PostAuthReject => Some(Self::PostAuth),
            Self::PostProxyFail => Some(Self::PostProxy),
            _ => None,
        }
    }

    /// Whether a module's `code` keeps the modules after it from running.
    pub fn ends_on(self, code: Code) -> bool {
        code.stops() || (code == Code::NotFound && matches!(self, Self::Preacct | Self::Accounting))
    }
}

impl fmt::Display for Section {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

/// The position of an instance in its [`crate::Pipeline`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ModuleId(pub(crate) usize);

/// The position of a site in its [`crate::Pipeline`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SiteId(pub(crate) usize);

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

    /// The code for one of the `RLM_MODULE_` numbers, which scripts written for FreeRADIUS give.
    pub fn from_freeradius_number(number: usize) -> Option<Self> {
        const CODES: [Code; 9] = [
            Code::Reject,
            Code::Fail,
            Code::Ok,
            Code::Handled,
            Code::Invalid,
            Code::UserLock,
            Code::NotFound,
            Code::Noop,
            Code::Updated,
        ];
        CODES.get(number).copied()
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

pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// A module's code, now or later. Only the second kind costs an allocation.
#[must_use]
pub enum Outcome<'a> {
    Done(Code),
    Waiting(BoxFuture<'a, Code>),
}

impl<'a> Outcome<'a> {
    pub fn wait(future: impl Future<Output = Code> + Send + 'a) -> Self {
        Self::Waiting(Box::pin(future))
    }
}

impl From<Code> for Outcome<'_> {
    fn from(code: Code) -> Self {
        Self::Done(code)
    }
}

impl Future for Outcome<'_> {
    type Output = Code;

    #[inline]
    fn poll(self: Pin<&mut Self>, task: &mut task::Context<'_>) -> Poll<Code> {
        match self.get_mut() {
            Self::Done(code) => Poll::Ready(*code),
            Self::Waiting(future) => future.as_mut().poll(task),
        }
    }
}
