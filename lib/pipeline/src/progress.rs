//! How a request has fared at its backends: what it has waited, and what was overloaded or down.

use std::borrow::Cow;
use std::time::Duration;

use radgate_radius::known;

use crate::queue::Priority;
use crate::{Code, ModuleId, Request};

/// It belongs to the packet, so an inner request borrows that of the request around it.
#[derive(Default)]
pub(crate) struct Progress {
    /// The module that began to run last.
    pub(crate) module: Option<ModuleId>,
    pub(crate) queued_for: Duration,
    pub(crate) has_had_a_turn: bool,
    pub(crate) outages: u32,
    /// Whether one of the sites that it has entered stays silent when a backend is down.
    pub(crate) discards_on_outage: bool,
    must_not_wait: bool,
    pub(crate) is_spent: bool,
    first_outage: Option<Box<BackendFault>>,
    overload: Option<Box<BackendFault>>,
}

/// Why a module could not have the service of its backend.
#[derive(Clone)]
pub struct BackendFault {
    pub module: Option<ModuleId>,
    pub cause: Cow<'static, str>,
}

impl Request {
    /// Gives the request up for lack of capacity. No module runs after this, and whatever the
    /// policy makes of the `fail`, the request gets no reply.
    pub fn shed(&mut self, cause: impl Into<Cow<'static, str>>) -> Code {
        let fault = self.fault(cause.into());
        self.progress.overload.get_or_insert(fault);
        Code::Fail
    }

    /// For a request that comes when the server has no room for another one that waits.
    pub fn forbid_waiting(&mut self) {
        self.progress.must_not_wait = true;
    }

    /// Whether the request may begin something that it must wait for. If not, it has been shed.
    #[inline]
    pub(crate) fn may_wait(&mut self) -> bool {
        if self.progress.must_not_wait && !self.is_shed() {
            self.shed("as many requests as max_requests allows are waiting");
        }
        !self.is_shed()
    }

    #[inline]
    pub fn is_shed(&self) -> bool {
        self.progress.overload.is_some()
    }

    #[inline]
    pub(crate) fn overload(&self) -> Option<&BackendFault> {
        self.progress.overload.as_deref()
    }

    /// Says that the running module is about to fail because its backend is down.
    pub fn note_outage(&mut self, cause: impl Into<Cow<'static, str>>) -> Code {
        let fault = self.fault(cause.into());
        self.progress.outages += 1;
        self.progress.first_outage.get_or_insert(fault);
        Code::Fail
    }

    /// Whether a dry run takes the running module's backend to be down. If so, that is noted.
    pub(crate) fn meets_assumed_outage(&mut self) -> bool {
        let running = self.progress.module;
        let is_down = running.is_some_and(|id| self.modules_down.contains(&id));
        if is_down {
            self.note_outage("it is taken to be down");
        }
        is_down
    }

    /// The same for a module that refuses the login, where others would give `fail`.
    pub fn note_refusal_for_outage(&mut self, cause: impl Into<Cow<'static, str>>) {
        self.note_outage(cause);
        self.has_met_outage = true;
    }

    /// The first backend that was down, even if `redundant` or a policy has gone on without it.
    pub fn outage(&self) -> Option<&BackendFault> {
        self.progress.first_outage.as_deref()
    }

    /// The outage for which the request gets no reply, if it is about to be refused for one.
    pub(crate) fn discarding_outage(&self) -> Option<&BackendFault> {
        self.outage()
            .filter(|_| self.has_met_outage && self.progress.discards_on_outage)
    }

    /// Whether a reject would now become silence, for overload or an outage.
    pub fn goes_unanswered(&self) -> bool {
        self.is_shed() || self.discarding_outage().is_some()
    }

    /// Says that the request may have used something up, such as a one-time code, so that it would
    /// be refused if it ran again.
    pub fn note_spent(&mut self) {
        self.progress.is_spent = true;
    }

    /// Whether a retransmission may run anew, if this request gets no reply.
    pub fn is_repeatable(&self) -> bool {
        !self.progress.is_spent
    }

    /// Before and after running a request on behalf of this one, so that its waiting, its overload and
    /// its outages are those of this one.
    pub fn exchange_progress(&mut self, other: &mut Self) {
        std::mem::swap(&mut self.progress, &mut other.progress);
    }

    pub fn priority(&self) -> Priority {
        let attributes = &self.lists.request;
        let answers_a_challenge = attributes.has(known::STATE) && !starts_eap(self);
        if self.is_inner() || answers_a_challenge || self.progress.is_spent {
            Priority::Conversation
        } else if self.progress.has_had_a_turn {
            Priority::UnderWay
        } else {
            Priority::New
        }
    }

    fn fault(&mut self, cause: Cow<'static, str>) -> Box<BackendFault> {
        self.set_cause(cause.clone());
        let module = self.progress.module;
        Box::new(BackendFault { module, cause })
    }
}

/// An EAP-Response/Identity begins a new login, whatever State the NAS still holds.
pub(crate) fn starts_eap(request: &Request) -> bool {
    matches!(
        request.lists.request.value(known::EAP_MESSAGE),
        Some([2, _, _, _, 1, ..])
    )
}
