//! Runs a request through the real pipeline without a socket, and without writing, sending or using
//! up anything. `explain`, `test` and `replay` are all built on this.

mod json;
mod network;
mod scenario;
mod story;
mod time;
pub(crate) mod written;

use radgate_pipeline::flow::{self, Reason, Verdict};
use radgate_pipeline::{DryRun, Pipeline, Request};
use radgate_radius::{PacketCode, Pair, PairList, known};

pub(crate) use self::json::to_json;
use self::network::PretendNetwork;
pub(crate) use self::network::{Forwarded, HomeAnswer};
pub(crate) use self::scenario::Scenario;
pub(crate) use self::story::Story;
pub(crate) use self::time::parse_time;
use crate::config::Config;
use crate::engine::ReplyWriter;

/// What came of a [`Scenario`].
pub(crate) struct DryRunResult {
    /// With its lists as they ended, and its trace if one was asked for.
    pub(crate) request: Request,
    pub(crate) verdict: Verdict,
    pub(crate) forwarded: Option<Forwarded>,
}

/// The error says why the server would not even start on this request.
pub(crate) async fn dry_run(
    config: &Config,
    scenario: &Scenario,
    traced: bool,
) -> Result<DryRunResult, String> {
    let mut request = Request::default();
    let (client, site) = scenario.arrive(config, &mut request)?;
    request.dry_run = Some(DryRun {
        password_is_right: scenario.password_is_right,
    });
    for name in &scenario.modules_down {
        let id = config.pipeline.find_instance(name);
        let id = id.ok_or_else(|| format!("there is no module `{name}` that could be down"))?;
        request.modules_down.push(id);
    }
    if traced {
        request.start_trace();
    }
    let network = PretendNetwork::new(&config.homes, &scenario.home);
    let mut verdict = flow::process(&config.pipeline, site, &network, &mut request).await;
    let writer = ReplyWriter {
        dictionary: &config.pipeline.dictionary,
        secret: &client.secret,
        request_was_signed: true,
    };
    writer.write(&mut request, &mut verdict, &mut Vec::with_capacity(256));
    Ok(DryRunResult {
        request,
        verdict,
        forwarded: network.into_forwarded(),
    })
}

/// For a command that has one thread of work, such as one dry run at a time.
pub(crate) fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
}

impl DryRunResult {
    /// What kept the request from a backend, so that its outcome says little about the configuration.
    pub(crate) fn fault(&self, pipeline: &Pipeline) -> Option<String> {
        let reason = match (self.request.outage(), &self.verdict.reason) {
            (Some(outage), _) => Reason::Outage(outage.clone()),
            (None, overload @ Reason::Overload(_)) => overload.clone(),
            _ => return None,
        };
        Some(reason.display(pipeline).to_string())
    }

    /// The attributes that the client would get, less Message-Authenticator.
    pub(crate) fn reply(&self) -> PairList {
        if self.verdict.reply.is_none() {
            return PairList::new();
        }
        if self.request.is_tacacs_authorization() {
            let passes = self.verdict.reply == Some(PacketCode::ACCESS_ACCEPT);
            let is_sent = |pair: &&Pair| {
                pair.id == known::REPLY_MESSAGE || (passes && pair.id == known::TACACS_ARGUMENT)
            };
            return self
                .request
                .lists
                .reply
                .iter()
                .filter(is_sent)
                .cloned()
                .collect();
        }
        on_the_wire(
            self.request
                .lists
                .reply
                .iter()
                .chain(self.request.proxy_states.iter()),
        )
    }
}

fn on_the_wire<'a>(pairs: impl Iterator<Item = &'a Pair>) -> PairList {
    let is_sent = |pair: &&Pair| {
        !pair.id.is_server_side()
            && !pair.value.is_empty()
            && pair.id != known::MESSAGE_AUTHENTICATOR
    };
    pairs.filter(is_sent).cloned().collect()
}
