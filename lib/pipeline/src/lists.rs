use std::fmt;

use radgate_radius::PairList;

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

/// A request's attribute lists. Modules talk to each other through them.
#[derive(Clone, Default)]
pub struct Lists {
    pub request: PairList,
    pub reply: PairList,
    pub control: PairList,
    /// Exists from `pre-proxy` on.
    pub proxy_request: Option<PairList>,
    /// Exists once a home server has answered.
    pub proxy_reply: Option<PairList>,
    /// Lasts from one round of a login to the next.
    pub session_state: PairList,
    /// In a tunnel, the lists of the request that carries this one.
    pub outer: Option<Box<Lists>>,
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

impl Lists {
    /// A list that does not exist holds nothing.
    #[inline]
    pub fn get(&self, name: ListName) -> &PairList {
        static EMPTY: PairList = PairList::new();
        match name {
            ListName::Request => &self.request,
            ListName::Reply => &self.reply,
            ListName::Control => &self.control,
            ListName::ProxyRequest => self.proxy_request.as_ref().unwrap_or(&EMPTY),
            ListName::ProxyReply => self.proxy_reply.as_ref().unwrap_or(&EMPTY),
            ListName::SessionState => &self.session_state,
            ListName::OuterRequest => self.outermost().map_or(&EMPTY, |outer| &outer.request),
            ListName::OuterReply => self.outermost().map_or(&EMPTY, |outer| &outer.reply),
            ListName::OuterControl => self.outermost().map_or(&EMPTY, |outer| &outer.control),
        }
    }

    #[inline]
    pub fn get_mut(&mut self, name: ListName) -> Option<&mut PairList> {
        match name {
            ListName::Request => Some(&mut self.request),
            ListName::Reply => Some(&mut self.reply),
            ListName::Control => Some(&mut self.control),
            ListName::ProxyRequest => self.proxy_request.as_mut(),
            ListName::ProxyReply => self.proxy_reply.as_mut(),
            ListName::SessionState => Some(&mut self.session_state),
            ListName::OuterRequest | ListName::OuterReply | ListName::OuterControl => None,
        }
    }

    /// Those of the request that the NAS sent, however deep this one lies within it.
    fn outermost(&self) -> Option<&Self> {
        let outer = self.outer.as_deref()?;
        Some(outer.outermost().unwrap_or(outer))
    }
}
