//! What a test expects, and how a result differs from that, as the lines of a diff.

use std::sync::Arc;

use radgate_pipeline::trace::Step;
use radgate_pipeline::{Code, ModuleId, ModuleStatus, Pipeline};
use radgate_radius::{Attribute, Dictionary, PacketCode, Pair, PairList};
use similar::{Algorithm, ChangeTag, capture_diff_slices};

use crate::engine::dry_run::DryRunResult;

/// What a test wants to see.
pub(super) struct Expectation {
    /// `None` for no reply.
    pub(super) code: Option<PacketCode>,
    pub(super) reply: ListExpectation,
    /// The pool that the request goes to, or `none`.
    pub(super) pool: Option<String>,
    pub(super) forwarded: ListExpectation,
    /// The test says what the home server answers, so it is about a request that gets there.
    pub(super) has_home_answer: bool,
}

pub(super) struct ListExpectation {
    pub(super) present: Vec<Wanted>,
    pub(super) absent: Vec<Wanted>,
    /// All of the list, in order.
    pub(super) exact: Option<PairList>,
}

pub(super) enum Wanted {
    Pair(Pair),
    /// With any value, and with any tag unless one is given.
    Attribute(Arc<Attribute>, Option<u8>),
}

impl Expectation {
    /// As the lines of a diff: `-` for what was expected, and `+` for what came instead.
    pub(super) fn differences(
        &self,
        result: &DryRunResult,
        dictionary: &Dictionary,
    ) -> Vec<String> {
        let mut lines = Vec::new();
        let name = |code: Option<PacketCode>| code.and_then(PacketCode::name).unwrap_or("no reply");
        if self.code != result.verdict.reply {
            lines.extend([
                format!("- {}", name(self.code)),
                format!("+ {}", name(result.verdict.reply)),
            ]);
        }
        lines.extend(self.reply.differences(&result.reply(), dictionary));

        let pool = result.forwarded.as_ref().map_or("none", |sent| &sent.pool);
        if let Some(expected) = self.pool.as_ref().filter(|expected| *expected != pool) {
            lines.extend([
                format!("- sent to pool {expected}"),
                format!("+ sent to pool {pool}"),
            ]);
        }
        match &result.forwarded {
            Some(sent) => {
                let differences = self.forwarded.differences(&sent.attributes, dictionary);
                lines.extend((!differences.is_empty()).then(|| "at the home server:".to_owned()));
                lines.extend(differences);
            }
            None if self.pool.is_none() && (self.has_home_answer || !self.forwarded.is_empty()) => {
                lines.extend([
                    "- sent to a home server".to_owned(),
                    "+ not sent".to_owned(),
                ]);
            }
            None => {}
        }
        lines
    }
}

impl ListExpectation {
    fn is_empty(&self) -> bool {
        self.present.is_empty() && self.absent.is_empty() && self.exact.is_none()
    }

    fn differences(&self, actual: &PairList, dictionary: &Dictionary) -> Vec<String> {
        let mut lines = Vec::new();
        let unexpected = |pair| format!("+ {}", dictionary.describe(pair));
        for wanted in self
            .present
            .iter()
            .filter(|wanted| !actual.iter().any(|pair| wanted.is(pair)))
        {
            match wanted {
                Wanted::Attribute(attribute, _) => lines.push(format!("- {}", attribute.name)),
                Wanted::Pair(pair) => {
                    lines.push(format!("- {}", dictionary.describe(pair)));
                    lines.extend(actual.all(pair.id).map(unexpected));
                }
            }
        }
        let forbidden = actual
            .iter()
            .filter(|pair| self.absent.iter().any(|wanted| wanted.is(pair)));
        lines.extend(forbidden.map(unexpected));
        if let Some(exact) = self.exact.as_ref().filter(|exact| *exact != actual) {
            lines.extend(list_diff(exact, actual, dictionary));
        }
        lines
    }
}

impl Wanted {
    fn is(&self, pair: &Pair) -> bool {
        match self {
            Self::Pair(wanted) => wanted == pair,
            Self::Attribute(attribute, tag) => {
                attribute.id == pair.id && tag.is_none_or(|tag| tag == pair.tag)
            }
        }
    }
}

fn list_diff(expected: &PairList, actual: &PairList, dictionary: &Dictionary) -> Vec<String> {
    // Compared in full, so that two different secrets differ although both are shown as hidden.
    let in_full = |list: &PairList| -> Vec<(Vec<u8>, String)> {
        let line = |pair| {
            let mut text = Vec::new();
            dictionary.print_pair(pair, &mut text);
            (text, dictionary.describe(pair))
        };
        list.iter().map(line).collect()
    };
    let (expected, actual) = (in_full(expected), in_full(actual));
    let operations = capture_diff_slices(Algorithm::Myers, &expected, &actual);
    let changes = operations
        .iter()
        .flat_map(|operation| operation.iter_changes(&expected, &actual));
    let mark = |tag| match tag {
        ChangeTag::Equal => ' ',
        ChangeTag::Delete => '-',
        ChangeTag::Insert => '+',
    };
    changes
        .map(|change| format!("{} {}", mark(change.tag()), change.value().1))
        .collect()
}

/// A test's result means nothing if a backend failed, unless the test asked for just that.
/// `wanted` are the instances that the test takes to be down.
pub(super) fn outage_differences(
    wanted: &[String],
    result: &DryRunResult,
    pipeline: &Pipeline,
) -> Vec<String> {
    let is_unwanted = |name: &str| wanted.iter().all(|wanted| wanted != name);
    let name_of = |id: ModuleId| &*pipeline.instance(id).name;
    let outage = result.request.outage();
    if let Some(outage) = outage
        && let Some(name) = outage.module.map(name_of).filter(|name| is_unwanted(name))
    {
        return vec![
            format!("- an answer from {name}"),
            format!("+ {name} is down: {}", outage.cause),
        ];
    }
    if let Some(name) = failed_backends(result, pipeline).find(|name| is_unwanted(name)) {
        return vec![
            format!("- an answer from {name}"),
            format!("+ {name} failed"),
        ];
    }
    if let Some(cause) = result.fault(pipeline).filter(|_| outage.is_none()) {
        return vec![format!("+ {cause}")];
    }
    if outage.is_none() && !wanted.is_empty() {
        return vec![
            format!("- an outage of {}", wanted.join(" or ")),
            "+ the request does not get there".to_owned(),
        ];
    }
    Vec::new()
}

/// A backend that is up can fail too, as a database does that lacks a table.
fn failed_backends<'a>(
    result: &'a DryRunResult,
    pipeline: &'a Pipeline,
) -> impl Iterator<Item = &'a str> {
    let has_backend = |name: &&str| {
        let instance = pipeline.find_instance(name);
        let statuses =
            instance.and_then(|id| Some(pipeline.instance(id).capabilities().status?.statuses()));
        let mut statuses = statuses.into_iter().flatten();
        statuses.any(|status| matches!(status, ModuleStatus::Backend { .. }))
    };
    let events = result.request.trace.iter().flat_map(|trace| &trace.events);
    events
        .filter_map(|event| match (&event.step, event.code) {
            (Step::Module(name), Some(Code::Fail)) => Some(&**name),
            _ => None,
        })
        .filter(has_backend)
}
