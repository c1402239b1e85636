//! A request inside another, as an EAP tunnel carries.

use radgate_radius::{PacketCode, PairList};

use super::{Flow, Reason, Verdict};
use crate::trace::Step;
use crate::{BoxFuture, Code, Context, Lists, Request, SiteId};

/// How much of a login an inner request goes through.
#[derive(Clone, Copy)]
pub enum InnerKind<'a> {
    Login,
    /// A certificate has shown who it is, so `authenticate` is left out.
    Certified,
    /// So has a resumed session, if the control list passes this test after `authorize`. If it does
    /// not, the request ends there, with no reply.
    Resumed(&'a (dyn Fn(&PairList) -> bool + Sync)),
    /// `authorize` and `authenticate` only, to learn whether a password is right.
    PasswordCheck,
}

/// An inner request that has ended.
pub struct InnerEnd {
    pub verdict: Verdict,
    pub lists: Lists,
}

impl<'a> Context<'a> {
    /// Runs `attributes` as a login of its own. It shares the outer request's client, time, trace
    /// and session-state, and reaches its other lists as `outer.request` and so on.
    pub fn run_inner(
        self,
        kind: InnerKind<'a>,
        site: SiteId,
        attributes: PairList,
        outer: &'a mut Request,
    ) -> BoxFuture<'a, InnerEnd> {
        Box::pin(async move {
            let dictionary = self.dictionary();
            outer.trace_changes(dictionary, None);
            let mut inner = outer.enclose(attributes);
            inner.is_vouched_for = matches!(kind, InnerKind::Certified | InnerKind::Resumed(_));
            inner.trace_skip_changes();
            inner.trace_enter(None, || Step::Note("inner request".into()));
            if inner.trace.is_some() {
                let lines: Vec<_> = inner
                    .lists
                    .request
                    .iter()
                    .map(|pair| dictionary.describe(pair))
                    .collect();
                lines
                    .into_iter()
                    .for_each(|line| inner.trace(None, || Step::Note(line)));
            }
            let flow = Flow::new(self.pipeline, site, self.network);
            let verdict = flow.decide(&mut inner).await;
            let verdict = match kind {
                InnerKind::PasswordCheck => {
                    outer.has_met_outage |= verdict.reason.is_passing();
                    verdict
                }
                InnerKind::Resumed(still_holds) if !still_holds(&inner.lists.control) => {
                    Verdict::silence(Reason::plain("the account has changed"))
                }
                _ => flow.conclude(verdict, &mut inner).await,
            };
            inner.trace_leave(match verdict.reply {
                Some(PacketCode::ACCESS_ACCEPT) => Code::Ok,
                Some(PacketCode::ACCESS_CHALLENGE) => Code::Handled,
                _ => Code::Reject,
            });
            let lists = outer.reclaim(inner);
            outer.trace_skip_changes();
            InnerEnd { verdict, lists }
        })
    }

    /// Runs the module that checks this kind of credentials: the site's, or else the default one.
    pub async fn authenticate_as(self, auth_type: u32, request: &mut Request) -> Code {
        let flow = Flow::new(self.pipeline, self.site, self.network);
        let code = match flow.listed_or_default_authenticator(auth_type) {
            Some(entry) => {
                self.run_entries(std::slice::from_ref(entry), request)
                    .await
                    .code
            }
            None => Code::Fail,
        };
        request.has_met_outage |= code == Code::Fail;
        code
    }
}

impl Request {
    /// Lends this request's lists and trace to a new one, until [`Self::reclaim`].
    fn enclose(&mut self, attributes: PairList) -> Self {
        let mut outer = std::mem::take(&mut self.lists);
        let lists = Lists {
            request: attributes,
            session_state: std::mem::take(&mut outer.session_state),
            outer: Some(Box::new(outer)),
            ..Lists::default()
        };
        Self {
            identifier: self.identifier,
            authenticator: rand::random(),
            source: self.source,
            destination: self.destination,
            client_name: self.client_name.clone(),
            client_labels: self.client_labels.clone(),
            time: self.time,
            rehearsal: self.rehearsal,
            trace: self.trace.take(),
            lists,
            ..Self::default()
        }
    }

    fn reclaim(&mut self, mut inner: Self) -> Lists {
        self.lists = inner
            .lists
            .outer
            .take()
            .map(|outer| *outer)
            .unwrap_or_default();
        self.lists.session_state = std::mem::take(&mut inner.lists.session_state);
        self.trace = inner.trace;
        inner.lists
    }
}
