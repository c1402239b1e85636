use std::borrow::Cow;
use std::fmt::Write;
use std::sync::atomic::{AtomicU64, Ordering};

use radgate_pipeline::flow::Verdict;
use radgate_pipeline::trace::Step;
use radgate_pipeline::{Pipeline, Request};
use radgate_radius::text::{HIDDEN, escaped};
use radgate_radius::{AttributeId, PacketCode, PairList, known};

/// The one line for a login: who, from which NAS, the result and why.
pub(crate) fn log_outcome(request: &Request, verdict: &Verdict, pipeline: &Pipeline) {
    let text = |id| text_of(&request.lists.request, id);
    let eap_method = request
        .lists
        .request
        .find(known::EAP_TYPE)
        .map(|pair| pipeline.dictionary.describe_value(pair));
    let result = result_name(request, verdict);
    let command = match &*text(known::TACACS_COMMAND) {
        "" => String::new(),
        command => radgate_radius::loggable_command(command),
    };
    log::info!(
        user = &*text(known::USER_NAME),
        inner_user = &*text(known::INNER_TUNNEL_USER_NAME),
        eap = eap_method.as_deref().unwrap_or(""),
        client = request.client_name.as_str(),
        from:% = request.source,
        nas = &*text(known::NAS_IDENTIFIER),
        station = &*text(known::CALLING_STATION_ID),
        command = command.as_str(),
        reason:% = verdict.reason.display(pipeline);
        "{result}"
    );
}

fn result_name(request: &Request, verdict: &Verdict) -> &'static str {
    match (request.is_tacacs_authorization(), verdict.reply) {
        (true, Some(PacketCode::ACCESS_ACCEPT)) => "Authorization-Pass",
        (true, _) => "Authorization-Fail",
        (false, reply) => reply.and_then(PacketCode::name).unwrap_or("No reply"),
    }
}

fn text_of(list: &PairList, id: AttributeId) -> Cow<'_, str> {
    match list.find(id) {
        None => "".into(),
        Some(pair) if pair.tainted => HIDDEN.into(),
        Some(pair) => {
            str::from_utf8(&pair.value).map_or_else(|_| escaped(&pair.value).into(), Cow::from)
        }
    }
}

/// What `-X` shows. The lines carry a number, since those of other requests may come in between.
pub(crate) fn log_trace(request: &Request, verdict: &Verdict, pipeline: &Pipeline) {
    static TRACED: AtomicU64 = AtomicU64::new(0);
    let Some(trace) = &request.trace else {
        return;
    };
    let number = TRACED.fetch_add(1, Ordering::Relaxed);
    let list = |pairs: &PairList| {
        for pair in pairs.iter() {
            log::info!("({number})   {}", pipeline.dictionary.describe(pair));
        }
    };
    let Request {
        code,
        identifier,
        source,
        destination,
        client_name,
        ..
    } = request;
    log::info!("({number}) {code} Id {identifier} from {source} ({client_name}) to {destination}");
    list(&trace.received);
    for event in &trace.events {
        if !matches!(event.step, Step::Branch { .. }) {
            let mut line = format!("{:indent$}{event}", "", indent = 2 * event.depth);
            if let Some(place) = &event.place {
                // Writing to a String cannot fail.
                let _ = write!(line, "  [{place}]");
            }
            log::info!("({number}) {line}");
        }
    }
    let reason = verdict.reason.display(pipeline);
    match verdict.reply {
        Some(reply) => {
            log::info!("({number}) {reply}, because {reason}");
            list(&request.lists.reply);
        }
        None => log::info!("({number}) No reply, because {reason}"),
    }
}
