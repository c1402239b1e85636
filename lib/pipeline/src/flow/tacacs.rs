use radgate_radius::known::{self, auth_type};

use super::{Flow, Reason, Verdict};
use crate::{Request, Section};

impl Flow<'_> {
    /// Finding the user allows nothing: some module has to set control:TACACS-Authorized.
    pub(super) async fn tacacs_authorization(self, request: &mut Request) -> Verdict {
        let ending = self.run(Section::TacacsAuthorize, request).await;
        let reason = Reason::section(Section::TacacsAuthorize, ending, request);
        let control = &request.lists.control;
        if ending.code.stops() {
            Verdict::reject(reason)
        } else if control.integer(known::AUTH_TYPE) == Some(auth_type::REJECT) {
            Verdict::reject_by_auth_type(request)
        } else if control.integer(known::TACACS_AUTHORIZED) == Some(1) {
            Verdict::accept(reason)
        } else {
            Verdict::reject(match request.failure_message() {
                Some(message) => Reason::plain(message),
                None => Reason::plain("nothing in tacacs-authorize allows it"),
            })
        }
    }
}
