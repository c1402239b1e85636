//! Compares a configuration with what the old server answered in a capture. That server may be of
//! any make, so only the new side has a trace in which to look for a cause.

use std::sync::Arc;

use radgate_pipeline::ListName;
use radgate_pipeline::trace::{Event, Step};
use radgate_radius::codec::{Encoding, decode};
use radgate_radius::text::escaped;
use radgate_radius::{Authenticator, Octets, Packet, PacketCode, PairList, known};

use super::arrival::{self, Unusable};
use super::change::{Change, ListChange, discard_name, name_in, without_challenge};
use super::comparison::{Cause, Comparison, Options, Origin, Side};
use super::finding::{Difference, Replayed};
use super::recorded::{Captured, Skip};
use crate::config::{Client, Config};
use crate::engine::dry_run::{DryRunResult, HomeAnswer, Scenario, dry_run};

/// A reply as its client would read it.
#[derive(Default)]
struct Answer {
    /// `None` for silence.
    code: Option<PacketCode>,
    attributes: PairList,
}

pub(super) async fn compare(
    captured: &Captured,
    comparison: &Comparison,
    options: &Options,
) -> Result<Replayed, Unusable> {
    let config = &comparison.new;
    let request = Packet::parse(&captured.bytes).map_err(|_| Skip::NotRadius)?;
    let recorded = Packet::parse(captured.reply.as_deref().unwrap_or_default()).ok();
    let arrival = arrival::of_captured(captured, comparison, options)?.new;
    let is_dynamic = |listen| {
        let network = config
            .clients
            .dynamic_network_of(listen, captured.source.ip());
        network.is_some()
    };
    if arrival.client.is_none() && config.listeners.iter().any(is_dynamic) {
        return Err(Skip::DynamicClient.into());
    }
    let vector = request.authenticator();
    // A login without Message-Authenticator fits any secret, but its reply does not.
    let has_other_secret = |client: &Client| {
        let mut reply = recorded.iter();
        reply.any(|reply| !reply.authenticator_matches(&client.secret, vector))
    };
    let (client, mut scenario) = match (arrival.client, arrival.scenario) {
        (Some(client), Ok(scenario)) if !has_other_secret(client) => (client, scenario),
        (_, refused) => {
            let reason = refused.err().unwrap_or(Skip::WrongSecret);
            return discarded(
                captured,
                &request,
                recorded.as_ref(),
                reason,
                arrival.client,
            );
        }
    };
    let old = Answer::read(recorded.as_ref(), vector, client, config);
    if captured.home.is_none() {
        scenario.home = HomeAnswer {
            code: old.code,
            is_silent: old.code.is_none(),
            attributes: old.attributes.clone(),
        };
    }
    let run = |traced| dry_run(config, &scenario, traced);
    let result = run(false).await.map_err(|_| Skip::UnknownClient)?;
    let sent = Packet::parse(&result.packet).ok();
    let new = Answer::read(sent.as_ref(), vector, client, config);
    let is_proxied = result.forwarded.is_some();
    if !is_proxied && needs_conversation(&scenario, [&old, &new]) {
        return Err(Skip::Conversation.into());
    }
    let outage = result.fault(&config.pipeline);
    let mut replayed = Replayed {
        answer_is_assumed: is_proxied && captured.home.is_none(),
        modules_not_run: result.modules_not_run(&config.pipeline).collect(),
        ..Replayed::default()
    };
    if let Some(outage) = outage {
        replayed.outages.push(outage);
        return Ok(replayed);
    }
    let user = scenario.attributes.value(known::USER_NAME);
    let user = user.unwrap_or_default();
    let mut change = Change::of_outcome(request.code(), [old.name(), new.name()]);
    let dictionary = &*config.pipeline.dictionary;
    let lists = [&old.attributes[..], &new.attributes[..]];
    change.reply = ListChange::between(lists, [dictionary; 2], user, &options.ignored);
    if change.is_of_decision() || !change.reply.is_empty() {
        let traced = run(true).await.map_err(|_| Skip::UnknownClient)?;
        let cause = if change.is_of_decision() {
            cause_of_decision(&traced, user, config)
        } else {
            cause_of_reply(&traced, &change.reply)
        };
        replayed.difference = Some(difference(user, change, cause));
    }
    Ok(replayed)
}

impl Answer {
    fn read(
        reply: Option<&Packet>,
        vector: &Authenticator,
        client: &Client,
        config: &Config,
    ) -> Self {
        let Some(reply) = reply else {
            return Self::default();
        };
        let encoding = Encoding {
            dictionary: &config.pipeline.dictionary,
            secret: &client.secret,
            vector,
        };
        let mut attributes = PairList::new();
        decode(reply, encoding, &mut attributes);
        attributes.remove_all(known::MESSAGE_AUTHENTICATOR);
        Self {
            code: Some(reply.code()),
            attributes: without_challenge(attributes),
        }
    }

    fn name(&self) -> &'static str {
        self.code.and_then(PacketCode::name).unwrap_or("no reply")
    }
}

/// Only the old server knows what its State stands for, and a challenge is never the same twice.
fn needs_conversation(scenario: &Scenario, answers: [&Answer; 2]) -> bool {
    let [old, new] = answers.map(|answer| answer.code == Some(PacketCode::ACCESS_CHALLENGE));
    let is_login = scenario.code == PacketCode::ACCESS_REQUEST;
    is_login && (scenario.attributes.has(known::STATE) || (old && new))
}

/// For a request that the configuration would not take in.
fn discarded(
    captured: &Captured,
    request: &Packet,
    recorded: Option<&Packet>,
    reason: Skip,
    client: Option<&Client>,
) -> Result<Replayed, Unusable> {
    // A capture also holds what the old server sent to its NASes, and they answered.
    let is_to_nas = request.code().changes_authorization() && reason == Skip::NotForUs;
    let Some(recorded) = recorded.filter(|_| !is_to_nas) else {
        return Err(reason.into());
    };
    let client = client.map_or("", |client| &client.name);
    let text = match reason {
        Skip::NotForUs => {
            let (code, port) = (request.code(), captured.destination.port());
            format!("no listener takes an {code} on port {port}")
        }
        Skip::WrongSecret => format!("the client `{client}` has another secret"),
        Skip::Unsigned => format!("the client `{client}` would have to send Message-Authenticator"),
        _ => format!("no client has the address {}", captured.source.ip()),
    };
    let old = recorded.code().name().unwrap_or_default();
    let change = Change::of_outcome(request.code(), [old, discard_name(reason)]);
    let mut attributes = request.attributes();
    let user = attributes.find(|(kind, _)| u32::from(*kind) == known::USER_NAME.number());
    let user = user.map(|(_, name)| name).unwrap_or_default();
    Ok(Replayed {
        difference: Some(difference(user, change, without_line(text))),
        ..Replayed::default()
    })
}

fn difference(user: &[u8], change: Change, cause: Cause) -> Difference {
    Difference {
        user: Octets::from_slice(user),
        change,
        cause: Arc::new(cause),
        cause_is_inferred: false,
    }
}

/// The reason that the log would give.
fn cause_of_decision(result: &DryRunResult, user: &[u8], config: &Config) -> Cause {
    let reason = &result.verdict.reason;
    let text = reason.display(&config.pipeline).to_string();
    let origin = match reason.place() {
        Some(place) => Origin::at(Side::New, place),
        // The same fault in many users' rows is one cause.
        None => {
            let mut kind = text.replace(&format!("`{}`", escaped(user)), "");
            kind.retain(|letter| !letter.is_ascii_digit());
            Origin::Kind(kind)
        }
    };
    Cause { origin, text }
}

/// The last step that edited the first of the attributes that differ.
fn cause_of_reply(result: &DryRunResult, change: &ListChange) -> Cause {
    let mut all = (change.removed.iter())
        .chain(&change.added)
        .chain(&change.reordered);
    let name = all.next().map_or("", |described| name_in(described));
    let events = result.request.trace.as_ref().map(|trace| &trace.events[..]);
    let events = events.unwrap_or_default();
    let edits_it = |event: &Event| match &event.step {
        Step::Added(list, pair) | Step::Removed(list, pair) => {
            matches!(list, ListName::Reply | ListName::ProxyReply) && name_in(pair) == name
        }
        _ => false,
    };
    let Some(index) = events.iter().rposition(edits_it) else {
        return without_line(format!("nothing adds {name}"));
    };
    let edit = &events[index];
    if let Some(place) = &edit.place {
        let (origin, text) = (Origin::at(Side::New, place), edit.to_string());
        return Cause { origin, text };
    }
    let verb = match edit.step {
        Step::Added(..) => "sets",
        _ => "removes",
    };
    let mut earlier = events[..index].iter().rev();
    let enclosing = earlier.find(|event| event.depth < edit.depth);
    without_line(match (enclosing.map(|event| &event.step), &edit.step) {
        (Some(Step::Module(module) | Step::Policy(module)), _) => format!("{module} {verb} {name}"),
        (_, Step::Added(ListName::ProxyReply, _)) => format!("the home server {verb} {name}"),
        _ => format!("radgate itself {verb} {name}"),
    })
}

fn without_line(text: String) -> Cause {
    let origin = Origin::Kind(text.clone());
    Cause { origin, text }
}
