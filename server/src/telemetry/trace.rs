//! A request's trace in the log.

use std::fmt::Write;
use std::sync::atomic::{AtomicU64, Ordering};

use radgate_pipeline::flow::Verdict;
use radgate_pipeline::trace::Step;
use radgate_pipeline::{Pipeline, Request};
use radgate_radius::PairList;

/// What `-X` shows. The lines carry a number, since those of other requests may come in between.
pub(crate) fn log_trace(request: &Request, verdict: &Verdict, pipeline: &Pipeline) {
    static TRACED: AtomicU64 = AtomicU64::new(0);
    let Some(trace) = &request.trace else {
        return;
    };
    let number = TRACED.fetch_add(1, Ordering::Relaxed);
    let list = |pairs: &PairList| {
        for pair in pairs.iter() {
            tracing::info!("({number})   {}", pipeline.dictionary.describe(pair));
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
    tracing::info!(
        "({number}) {code} Id {identifier} from {source} ({client_name}) to {destination}"
    );
    list(&trace.received);
    for event in &trace.events {
        if !matches!(event.step, Step::Branch { .. }) {
            let mut line = format!("{:indent$}{event}", "", indent = 2 * event.depth);
            if let Some(place) = &event.place {
                // Writing to a String cannot fail.
                let _ = write!(line, "  [{place}]");
            }
            tracing::info!("({number}) {line}");
        }
    }
    let reason = verdict.reason.display(pipeline);
    match verdict.reply {
        Some(reply) => {
            tracing::info!("({number}) {reply}, because {reason}");
            list(&request.lists.reply);
        }
        None => tracing::info!("({number}) No reply, because {reason}"),
    }
}
