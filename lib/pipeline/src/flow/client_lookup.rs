//! The request that asks a site whether an address is a client's.

use super::{Flow, Network, Reason, Verdict};
use crate::{Code, Pipeline, Request, Section, SiteId};

/// Runs the site's `authorize`. An accept says that the control list describes the client.
pub async fn look_up_client(
    pipeline: &Pipeline,
    site: SiteId,
    network: &dyn Network,
    request: &mut Request,
) -> Verdict {
    let flow = Flow::new(pipeline, site, network);
    let result = flow.run(Section::Authorize, request).await;
    let reason = Reason::section(Section::Authorize, result, request);
    let verdict = match result.code {
        Code::Ok | Code::Updated => Verdict::accept(reason),
        _ => Verdict::silence(reason),
    };
    verdict.unless_shed(request)
}
