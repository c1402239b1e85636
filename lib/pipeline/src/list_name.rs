use std::fmt;

/// One of a request's [`crate::Lists`], as a policy names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ListName {
    Request,
    Reply,
    Control,
    ProxyRequest,
    ProxyReply,
    SessionState,
    OuterRequest,
    OuterReply,
    OuterControl,
}

impl ListName {
    pub const ALL: [Self; 9] = [
        Self::Request,
        Self::Reply,
        Self::Control,
        Self::ProxyRequest,
        Self::ProxyReply,
        Self::SessionState,
        Self::OuterRequest,
        Self::OuterReply,
        Self::OuterControl,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Request => "request",
            Self::Reply => "reply",
            Self::Control => "control",
            Self::ProxyRequest => "proxy-request",
            Self::ProxyReply => "proxy-reply",
            Self::SessionState => "session-state",
            Self::OuterRequest => "outer.request",
            Self::OuterReply => "outer.reply",
            Self::OuterControl => "outer.control",
        }
    }

    /// Whether this belongs to the request around a tunnel, and so can only be read.
    pub fn is_outer(self) -> bool {
        matches!(
            self,
            Self::OuterRequest | Self::OuterReply | Self::OuterControl
        )
    }

    pub fn from_name(name: &str) -> Option<Self> {
        // A tunnel and what it carries share one.
        if name.eq_ignore_ascii_case("outer.session-state") {
            return Some(Self::SessionState);
        }
        Self::ALL
            .into_iter()
            .find(|list| list.name().eq_ignore_ascii_case(name))
    }
}

impl fmt::Display for ListName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}
