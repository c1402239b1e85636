//! Runs one request after another through both configurations. Each worker has a [`Comparer`].

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use jiff::Timestamp;
use radgate_radius::{Octets, known};

use super::arrival::{self, Arrival, Arrivals, Unusable};
use super::change::{Change, RunResult};
use super::comparison::{Cause, Comparison, Options, Side};
use super::finding::{Difference, Replayed};
use super::recorded::{Recorded, Skip};
use super::{answer, cause};
use crate::config::Config;
use crate::engine::dry_run::dry_run;

/// Tracing costs several times as much as deciding. So once this many traces of the same change have
/// all led to one line, further requests with that change are taken to have the same cause.
const TRACES_TO_TRUST: u64 = 1000;
/// One in so many is traced all the same, and another cause ends the trust.
const SPOT_CHECK: u64 = 32;
const MAX_KNOWN_CAUSES: usize = 50_000;

pub(super) struct Comparer<'a> {
    comparison: &'a Comparison,
    options: &'a Options,
    now: Timestamp,
    known_causes: HashMap<u64, KnownCause>,
    hasher: RandomState,
}

struct KnownCause {
    /// `None` once the change has had two causes.
    cause: Option<Arc<Cause>>,
    requests: u64,
}

impl<'a> Comparer<'a> {
    pub(super) fn new(comparison: &'a Comparison, options: &'a Options, now: Timestamp) -> Self {
        Self {
            comparison,
            options,
            now,
            known_causes: HashMap::default(),
            hasher: RandomState::default(),
        }
    }

    pub(super) async fn compare(&mut self, recorded: Recorded) -> Result<Replayed, Unusable> {
        let (comparison, options) = (self.comparison, self.options);
        let arrivals = match recorded {
            Recorded::Captured(captured) if !comparison.has_old => {
                return answer::compare(&captured, comparison, options).await;
            }
            Recorded::Captured(captured) => arrival::of_captured(&captured, comparison, options)?,
            Recorded::Written(written) => {
                arrival::of_written(written, comparison, options, self.now)?
            }
        };
        let scenario = match (&arrivals.old.scenario, &arrivals.new.scenario) {
            (Ok(scenario), _) | (_, Ok(scenario)) => scenario,
            (Err(reason), _) => return Err((*reason).into()),
        };
        let user = scenario
            .attributes
            .value(known::USER_NAME)
            .unwrap_or_default();
        let old = run_in(&comparison.old, &arrivals.old, false).await;
        let new = run_in(&comparison.new, &arrivals.new, false).await;
        let is_proxied = [&old, &new]
            .into_iter()
            .flatten()
            .any(|run| run.forwarded.is_some());
        let outage = |(side, run): (Side, &RunResult)| {
            let fault = run
                .as_ref()
                .ok()?
                .fault(&comparison.config(side).pipeline)?;
            Some(format!("in the {} configuration, {fault}", side.name()))
        };
        let runs = [(Side::Old, &old), (Side::New, &new)];
        let not_run = runs.into_iter().flat_map(|(side, run)| {
            let pipeline = &comparison.config(side).pipeline;
            run.iter().flat_map(|run| run.modules_not_run(pipeline))
        });
        let mut replayed = Replayed {
            modules_not_run: not_run.collect(),
            outages: runs.into_iter().filter_map(outage).collect(),
            answer_is_assumed: is_proxied && !arrivals.has_recorded_answer,
            unknown_names: arrivals.unknown_names.clone(),
            difference: None,
        };
        if let Some(change) = Change::between(
            [&old, &new],
            scenario.code,
            user,
            comparison,
            &options.ignored,
        ) {
            let (cause, cause_is_inferred) = self.cause_of(&change, &arrivals, [&old, &new]).await;
            let user = Octets::from_slice(user);
            replayed.difference = Some(Difference {
                user,
                change,
                cause,
                cause_is_inferred,
            });
        }
        Ok(replayed)
    }

    /// Also says whether the cause is taken from earlier requests.
    async fn cause_of(
        &mut self,
        change: &Change,
        arrivals: &Arrivals<'_>,
        untraced: [&RunResult; 2],
    ) -> (Arc<Cause>, bool) {
        let comparison = self.comparison;
        if untraced.iter().any(|run| run.is_err()) {
            return (
                cause::of_discard(arrivals, &comparison.settings).into(),
                false,
            );
        }
        let deciding_lines = untraced.map(|run| run.as_ref().ok()?.verdict.reason.place());
        let client = arrivals.new.client.map(|client| &client.name);
        let key = self.hasher.hash_one((change, deciding_lines, client));
        if let Some(KnownCause {
            cause: Some(cause),
            requests,
        }) = self.known_causes.get_mut(&key)
        {
            *requests += 1;
            if *requests > TRACES_TO_TRUST && !requests.is_multiple_of(SPOT_CHECK) {
                return (cause.clone(), true);
            }
        }

        let old = run_in(&comparison.old, &arrivals.old, true).await;
        let new = run_in(&comparison.new, &arrivals.new, true).await;
        let cause = Arc::new(match (&old, &new) {
            (Ok(old), Ok(new)) => cause::of_change(change, [old, new], comparison),
            _ => cause::of_discard(arrivals, &comparison.settings),
        });
        let has_room = self.known_causes.len() < MAX_KNOWN_CAUSES && !self.options.trace_all;
        match self.known_causes.get_mut(&key) {
            Some(known) => drop(
                known
                    .cause
                    .take_if(|earlier| earlier.origin != cause.origin),
            ),
            None if has_room => {
                self.known_causes.insert(
                    key,
                    KnownCause {
                        cause: Some(cause.clone()),
                        requests: 1,
                    },
                );
            }
            None => {}
        }
        (cause, false)
    }
}

async fn run_in(config: &Config, arrival: &Arrival<'_>, traced: bool) -> RunResult {
    let scenario = arrival.scenario.as_ref().map_err(|reason| *reason)?;
    dry_run(config, scenario, traced)
        .await
        .map_err(|_| Skip::UnknownClient)
}
