//! What a request meets at its backends: overload, for which it is shed, and outages.

use std::borrow::Cow;

use crate::{BackendFault, Code, Request};

impl Request {
    /// Discards the request for lack of capacity. No module runs after this, and whatever the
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

    /// As [`Self::note_outage`], for a module that refuses the login, where others would give `fail`.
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
    pub fn note_unrepeatable(&mut self) {
        self.progress.is_unrepeatable = true;
    }

    /// Whether a retransmission may run anew, if this request gets no reply.
    pub fn is_repeatable(&self) -> bool {
        !self.progress.is_unrepeatable
    }

    /// Before and after running a request on behalf of this one, so that its waiting, its overload and
    /// its outages are those of this one.
    pub fn exchange_progress(&mut self, other: &mut Self) {
        std::mem::swap(&mut self.progress, &mut other.progress);
    }

    fn fault(&mut self, cause: Cow<'static, str>) -> Box<BackendFault> {
        self.set_cause(cause.clone());
        let module = self.progress.module;
        Box::new(BackendFault { module, cause })
    }
}
