use std::fmt;

use crate::Code;

/// A stage of a request's way, with its own list of modules.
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

    /// The section that this one is the unhappy variant of.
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
