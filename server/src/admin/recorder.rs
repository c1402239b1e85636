//! What requests leave behind for the admin listener.

use std::sync::Arc;

use radgate_pipeline::flow::Verdict;
use radgate_pipeline::{Pipeline, Request};
use radgate_radius::PacketCode;

use super::logins::Logins;
use super::sessions::SessionTable;
use super::traces::Traces;
use crate::engine::Observer;

/// A running configuration has one only if it has an admin listener. It outlives reloads.
#[derive(Default)]
pub(crate) struct LoginRecorder {
    pub(super) logins: Logins,
    pub(super) traces: Traces,
    pub(super) sessions: Arc<SessionTable>,
}

impl Observer for LoginRecorder {
    fn wants_trace(&self, request: &Request) -> bool {
        request.code == PacketCode::ACCESS_REQUEST && self.traces.may_concern(request)
    }

    fn observe(&self, request: &mut Request, verdict: &Verdict, pipeline: &Pipeline) {
        if request.code == PacketCode::ACCESS_REQUEST {
            let traced = match request.trace {
                Some(_) => self
                    .traces
                    .conclude(request, verdict, pipeline, || self.logins.new_id()),
                None => None,
            };
            match traced {
                // Its challenges too: a device that distrusts our certificate just falls silent.
                Some(traced) => self
                    .logins
                    .record_traced(request, verdict, pipeline, traced),
                None if verdict.reply == Some(PacketCode::ACCESS_CHALLENGE) => {}
                None => self.logins.record(request, verdict, pipeline),
            }
        } else if verdict.reply == Some(PacketCode::ACCOUNTING_RESPONSE)
            && request.code == PacketCode::ACCOUNTING_REQUEST
        {
            self.sessions.observe(request);
        }
    }
}
