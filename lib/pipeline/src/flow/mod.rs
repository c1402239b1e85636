//! The order of the sections, and what each one's result leads to.

mod accounting;
mod coa;
mod eap;
mod inner;
mod login;
mod network;
mod proxy;
mod session_state;
mod tacacs;
mod verdict;

use radgate_radius::{PacketCode, known};

pub use eap::eap_failure;
pub use inner::{InnerEnd, InnerKind, OuterLists};
pub use network::{HomeReply, NasRequest, NasTarget, Network, NetworkError};
pub(crate) use session_state::SessionStates;
pub use verdict::{Reason, Verdict};

use crate::site::Ending;
use crate::trace::Step;
use crate::{Context, Entry, Pipeline, Request, Section, Site, SiteId};

/// Takes a request through its sections and leaves the reply in `request.lists.reply`.
///
/// The future is ready at the first poll unless a module or a home server makes it wait.
pub async fn process(
    pipeline: &Pipeline,
    site: SiteId,
    network: &dyn Network,
    request: &mut Request,
) -> Verdict {
    let flow = Flow::new(pipeline, site, network);
    let verdict = match request.code {
        _ if request.is_tacacs_authorization() => {
            Box::pin(flow.tacacs_authorization(request)).await
        }
        PacketCode::ACCESS_REQUEST => flow.login(request).await,
        PacketCode::ACCOUNTING_REQUEST => flow.accounting(request).await,
        PacketCode::COA_REQUEST | PacketCode::DISCONNECT_REQUEST => {
            Box::pin(flow.change_of_authorization(request)).await
        }
        _ => Verdict::silence(Reason::plain("no section handles this type of packet")),
    };
    let verdict = verdict.unless_shed(request);
    request.reply_code = verdict.reply;
    verdict
}

/// Sends an accounting record on to its control:Proxy-To-Realm, through `pre-proxy` and
/// `post-proxy` only.
pub async fn forward_record(
    pipeline: &Pipeline,
    site: SiteId,
    network: &dyn Network,
    request: &mut Request,
) -> Verdict {
    let flow = Flow::new(pipeline, site, network);
    match flow.route(request) {
        Some(route) => {
            let verdict = flow.forward(route, None, request).await;
            verdict.unless_shed(request)
        }
        None => Verdict::silence(Reason::plain("its realm no longer has a pool")),
    }
}

#[derive(Clone, Copy)]
struct Flow<'a> {
    pipeline: &'a Pipeline,
    site: &'a Site,
    site_id: SiteId,
    network: &'a dyn Network,
}

impl<'a> Flow<'a> {
    fn new(pipeline: &'a Pipeline, site_id: SiteId, network: &'a dyn Network) -> Self {
        Self {
            pipeline,
            site: pipeline.site(site_id),
            site_id,
            network,
        }
    }

    fn run(self, section: Section, request: &mut Request) -> impl Future<Output = Ending> {
        self.run_entries(section, self.site.entries(section), request)
    }

    async fn run_entries(
        self,
        section: Section,
        entries: &[Entry],
        request: &mut Request,
    ) -> Ending {
        if entries.is_empty() {
            return Ending::NOTHING;
        }
        let context = Context {
            pipeline: self.pipeline,
            network: self.network,
            site: self.site_id,
            section,
        };
        request.trace_changes(&self.pipeline.dictionary, None);
        request.trace_enter(None, || Step::Section(section));
        let ending = context.run_entries(entries, request).await;
        request.trace_leave(ending.code);
        ending
    }

    /// Lets control:Response-Packet-Type replace the outcome, if it names one of `allowed`.
    fn overridden(
        self,
        verdict: Verdict,
        allowed: &[PacketCode],
        request: &mut Request,
    ) -> Verdict {
        let Some(wanted) = request.lists.control.integer(known::RESPONSE_PACKET_TYPE) else {
            return verdict;
        };
        let reply = allowed
            .iter()
            .copied()
            .find(|code| u32::from(code.0) == wanted);
        if reply == verdict.reply || (reply.is_none() && wanted != known::DO_NOT_RESPOND) {
            return verdict;
        }
        let name = reply.and_then(PacketCode::name).unwrap_or("Do-Not-Respond");
        let text = format!("Response-Packet-Type is {name}");
        let reason = match reply {
            None | Some(PacketCode::ACCESS_REJECT) => Reason::refusal(text, request),
            Some(_) => Reason::steered(text, request),
        };
        Verdict::new(reply, reason)
    }
}
