//! Traces as the API shows them.

use radgate_admin::model::Step;
use radgate_pipeline::trace::{self, Event};
use radgate_radius::{Dictionary, Pair};

/// Secrets are hidden.
pub(super) fn lines<'a>(
    pairs: impl IntoIterator<Item = &'a Pair>,
    dictionary: &Dictionary,
) -> Vec<String> {
    let described = pairs.into_iter().map(|pair| dictionary.describe(pair));
    described.collect()
}

pub(super) fn steps(events: &[Event], depth: usize) -> impl Iterator<Item = Step> {
    let shown = events
        .iter()
        .filter(|event| !matches!(event.step, trace::Step::Branch { .. }));
    shown.map(move |event| Step {
        depth: depth + event.depth,
        text: event.to_string(),
        place: event.place.as_ref().map(ToString::to_string),
    })
}

pub(super) fn heading(text: String) -> Step {
    Step {
        depth: 0,
        text,
        place: None,
    }
}
