use radgate_radius::PacketCode;

use super::{Flow, Reason, Verdict};
use crate::{Code, Request, Section};

impl Flow<'_> {
    /// RFC 2866 section 2: a record that was not stored gets no answer, so the NAS sends it again.
    pub(super) async fn accounting(self, request: &mut Request) -> Verdict {
        let verdict = self.record(request).await;
        self.overridden(verdict, &[PacketCode::ACCOUNTING_RESPONSE], request)
    }

    async fn record(self, request: &mut Request) -> Verdict {
        let prepared = self.run(Section::Preacct, request).await;
        if Section::Preacct.ends_on(prepared.code) {
            return Verdict::silence(Reason::section(Section::Preacct, prepared, request));
        }
        let ending = self.run(Section::Accounting, request).await;
        let reason = Reason::section(Section::Accounting, ending, request);
        match (ending.code, self.route(request)) {
            (Code::Ok | Code::Updated | Code::Noop | Code::Fail, Some(route)) => {
                self.forward(route, None, request).await
            }
            (Code::Ok | Code::Updated, None) => {
                Verdict::new(Some(PacketCode::ACCOUNTING_RESPONSE), reason)
            }
            _ => Verdict::silence(reason),
        }
    }
}
