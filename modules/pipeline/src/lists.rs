use std::fmt;

use radgate_radius::PairList;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ListName {
    Request,
    Reply,
    Control,
    ProxyRequest,
    ProxyReply,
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
}

impl ListName {
    pub const ALL: [Self; 5] = [
        Self::Request,
        Self::Reply,
        Self::Control,
        Self::ProxyRequest,
        Self::ProxyReply,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Request => "request",
            Self::Reply => "reply",
            Self::Control => "control",
            Self::ProxyRequest => "proxy-request",
            Self::ProxyReply => "proxy-reply",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        (Self::ALL.into_iter()).find(|list| list.name().eq_ignore_ascii_case(name))
    }
}

impl fmt::Display for ListName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

impl Lists {
    /// A proxy list that does not exist holds nothing.
    #[inline]
    pub fn get(&self, name: ListName) -> &PairList {
        static EMPTY: PairList = PairList::new();
        match name {
            ListName::Request => &self.request,
            ListName::Reply => &self.reply,
            ListName::Control => &self.control,
            ListName::ProxyRequest => self.proxy_request.as_ref().unwrap_or(&EMPTY),
            ListName::ProxyReply => self.proxy_reply.as_ref().unwrap_or(&EMPTY),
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
        }
    }
}
