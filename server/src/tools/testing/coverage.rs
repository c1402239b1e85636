use std::collections::BTreeMap;

use radgate_pipeline::Pipeline;
use radgate_pipeline::trace::{Step, Trace};
use radgate_source::Place;

/// Which ways through the policies the tests have taken.
pub(crate) struct Coverage {
    /// By place and direction: what it means if nothing goes that way, and whether something did.
    branches: BTreeMap<(Place, bool), (String, bool)>,
}

impl Coverage {
    pub(crate) fn new(pipeline: &Pipeline) -> Self {
        let all = pipeline
            .instances()
            .iter()
            .filter_map(|instance| instance.capabilities().control_flow)
            .flat_map(|module| module.branches());
        let untaken = all.map(|branch| ((branch.place, branch.taken), (branch.if_missed, false)));
        Self {
            branches: untaken.collect(),
        }
    }

    pub(crate) fn add(&mut self, trace: &Trace) {
        for event in &trace.events {
            if let (Step::Branch { taken }, Some(place)) = (&event.step, &event.place)
                && let Some((_, covered)) = self.branches.get_mut(&(place.clone(), *taken))
            {
                *covered = true;
            }
        }
    }

    pub(crate) fn total(&self) -> usize {
        self.branches.len()
    }

    /// In order of file and line.
    pub(crate) fn missed(&self) -> impl Iterator<Item = (&Place, &str)> {
        let missed = self.branches.iter().filter(|(_, (_, covered))| !covered);
        missed.map(|((place, _), (meaning, _))| (place, meaning.as_str()))
    }
}
