use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use radgate_radius::PacketCode;

use crate::site::Ending;
use crate::{BackendFault, Cause, Code, ModuleId, Pipeline, Request, Section};
use radgate_source::Place;

/// How a request ends.
pub struct Verdict {
    /// `None` for silence.
    pub reply: Option<PacketCode>,
    pub reason: Reason,
}

/// The one step that decided.
#[derive(Clone)]
pub enum Reason {
    Section {
        section: Section,
        module: Option<ModuleId>,
        code: Code,
        cause: Option<Cause>,
    },
    /// The answer of the home server of this name.
    Home(Arc<str>),
    /// No home server answered, for this cause.
    NoAnswer(String),
    /// The request was shed, and so gets no reply.
    Overload(BackendFault),
    /// The site stays silent when a backend is down.
    Outage(BackendFault),
    Plain(Cause),
}

impl Verdict {
    pub fn new(reply: Option<PacketCode>, reason: Reason) -> Self {
        Self { reply, reason }
    }

    pub fn silence(reason: Reason) -> Self {
        Self::new(None, reason)
    }

    /// Silence in place of this verdict, if the request has been shed on its way to it.
    #[inline]
    pub(super) fn unless_shed(self, request: &Request) -> Self {
        match request.overload() {
            Some(fault) => Self::silence(Reason::Overload(fault.clone())),
            None => self,
        }
    }

    pub(super) fn reject(reason: Reason) -> Self {
        Self::new(Some(PacketCode::ACCESS_REJECT), reason)
    }

    pub(super) fn reject_by_auth_type(request: &Request) -> Self {
        Self::reject(Reason::refusal("Auth-Type is Reject", request))
    }

    pub(super) fn accept(reason: Reason) -> Self {
        Self::new(Some(PacketCode::ACCESS_ACCEPT), reason)
    }
}

impl Reason {
    pub fn plain(text: impl Into<Cow<'static, str>>) -> Self {
        Self::Plain(Cause::new(text, None))
    }

    /// With the rule that set Auth-Type or Response-Packet-Type.
    pub(super) fn steered(text: impl Into<Cow<'static, str>>, request: &Request) -> Self {
        Self::Plain(Cause::new(text, request.steered_at.clone()))
    }

    /// The same for a rule that refuses, unless a policy has put the reason in its own words.
    pub(super) fn refusal(text: impl Into<Cow<'static, str>>, request: &Request) -> Self {
        match request.failure_message() {
            Some(message) => Self::steered(message, request),
            None => Self::steered(text, request),
        }
    }

    pub(super) fn section(section: Section, ending: Ending, request: &mut Request) -> Self {
        let refuses = matches!(ending.code, Code::Reject | Code::UserLock | Code::Invalid);
        if refuses
            && request.cause.is_none()
            && let Some(message) = request.failure_message()
        {
            request.set_cause(message);
        }
        Self::Section {
            section,
            module: ending.module,
            code: ending.code,
            cause: request.cause.take(),
        }
    }

    /// The line that decided, where one did.
    pub fn place(&self) -> Option<&Place> {
        match self {
            Self::Section { cause, .. } => cause.as_ref()?.place.as_ref(),
            Self::Plain(cause) => cause.place.as_ref(),
            Self::Home(_) | Self::NoAnswer(_) | Self::Overload(_) | Self::Outage(_) => None,
        }
    }

    /// Whether the same request might fare better later.
    pub fn is_transient(&self) -> bool {
        matches!(
            self,
            Self::NoAnswer(_)
                | Self::Overload(_)
                | Self::Outage(_)
                | Self::Section {
                    code: Code::Fail,
                    ..
                }
        )
    }

    /// The reason in words, for the log.
    pub fn display<'a>(&'a self, pipeline: &'a Pipeline) -> impl fmt::Display + 'a {
        fmt::from_fn(move |formatter| match self {
            Self::Section {
                section,
                module: None,
                ..
            } => write!(formatter, "the {section} section is empty"),
            Self::Section {
                section,
                module: Some(module),
                code,
                cause,
            } => {
                formatter.write_str(&pipeline.instance(*module).name)?;
                match cause {
                    Some(cause) => write!(formatter, ": {cause}"),
                    None => write!(formatter, " returned {code} in {section}"),
                }
            }
            Self::Home(name) => write!(formatter, "answer of home server {name}"),
            Self::NoAnswer(cause) => formatter.write_str(cause),
            Self::Overload(fault) | Self::Outage(fault) => match fault.module {
                Some(module) => {
                    let name = &pipeline.instance(module).name;
                    write!(formatter, "{name}: {}", fault.cause)
                }
                None => formatter.write_str(&fault.cause),
            },
            Self::Plain(cause) => write!(formatter, "{cause}"),
        })
    }
}
