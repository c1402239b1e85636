//! A test's result means nothing if a backend failed, unless the test asked for just that.

use radgate_pipeline::trace::Step;
use radgate_pipeline::{Code, ModuleId, ModuleStatus, Pipeline};

use crate::engine::dry_run::DryRunResult;

/// As the lines of a diff. `wanted` are the instances that the test takes to be down.
pub(super) fn differences(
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
        let vitals =
            instance.and_then(|id| Some(pipeline.instance(id).capabilities().status?.statuses()));
        let mut vitals = vitals.into_iter().flatten();
        vitals.any(|status| matches!(status, ModuleStatus::Backend { .. }))
    };
    let events = result.request.trace.iter().flat_map(|trace| &trace.events);
    events
        .filter_map(|event| match (&event.step, event.code) {
            (Step::Module(name), Some(Code::Fail)) => Some(&**name),
            _ => None,
        })
        .filter(has_backend)
}
