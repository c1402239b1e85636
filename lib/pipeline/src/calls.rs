//! Modules that run other modules, as a policy or a cache does, must end.

use foldhash::HashMap;

use crate::site::Listing;
use crate::{Instance, ModuleId, Section};
use radgate_source::{Loader, Location};

/// How deep policy instances may run one another.
const MAX_MODULE_DEPTH: usize = 32;

/// Follows each listed module through the modules that it runs, and gives each module that was
/// reached with its section.
pub(crate) fn check_calls(
    instances: &[Option<Instance>],
    listed: &[Listing],
    loader: &Loader,
) -> Vec<(ModuleId, Section)> {
    let mut walk = CallWalk {
        instances,
        loader,
        path: Vec::new(),
        heights: HashMap::default(),
    };
    for listing in listed {
        walk.visit(listing.module, listing.section, &listing.location);
    }
    walk.heights.into_keys().collect()
}

struct CallWalk<'a> {
    instances: &'a [Option<Instance>],
    loader: &'a Loader,
    path: Vec<ModuleId>,
    heights: HashMap<(ModuleId, Section), usize>,
}

impl CallWalk<'_> {
    /// Returns how many modules deep running this one can go.
    fn visit(&mut self, id: ModuleId, section: Section, named_at: &Location) -> usize {
        let Some(instance) = &self.instances[id.0] else {
            return 0;
        };
        let name = &instance.name;
        let check = instance.capabilities().check;
        if let Some(objection) = check.and_then(|module| module.objection_to(section)) {
            let message = format!("`{name}` cannot run in {section}: {objection}");
            self.loader.error(named_at, message);
            return 0;
        }
        if self.path.contains(&id) {
            let message = format!("`{name}` runs itself in {section}, so the calls form a cycle");
            self.loader.error(named_at, message);
            return 0;
        }
        let known_height = self.heights.get(&(id, section)).copied();
        if self.path.len() + known_height.unwrap_or(1) > MAX_MODULE_DEPTH {
            let message =
                format!("modules run each other deeper than the limit of {MAX_MODULE_DEPTH}");
            self.loader.error(named_at, message);
            return 0;
        }
        if let Some(height) = known_height {
            return height;
        }
        self.path.push(id);
        let calls = instance.calls(section);
        let below = calls
            .iter()
            .map(|(callee, method, location)| self.visit(*callee, *method, location));
        let height = 1 + below.max().unwrap_or(0);
        self.path.pop();
        self.heights.insert((id, section), height);
        height
    }
}
