//! Says for each finding what to look for in the new directory, by the old blocks around it.

use std::collections::{BTreeMap, BTreeSet};

use radgate_source::Place;

use super::tree::{Block, Item};
use crate::findings::{Finding, Impact};
use crate::output::{Landmark, plain_name};

/// The most exact first. `in_copies` has the new place of each finding in a file that is copied.
pub(super) fn of_findings(
    findings: &[Finding],
    root: &Block,
    in_copies: BTreeMap<Place, Place>,
) -> BTreeMap<Place, Vec<Landmark>> {
    let differences = findings
        .iter()
        .filter(|finding| finding.impact != Impact::NotNeeded);
    let mut search = Search {
        wanted: differences.map(|finding| &finding.place).collect(),
        around: Vec::new(),
        found: BTreeMap::new(),
    };
    search.visit(root, root);
    let copied = in_copies.into_iter();
    search
        .found
        .extend(copied.map(|(old, new)| (old, vec![Landmark::Line(new)])));
    search.found
}

struct Search<'a> {
    wanted: BTreeSet<&'a Place>,
    /// The item that is being visited, after the blocks that it is in.
    around: Vec<&'a Item>,
    found: BTreeMap<Place, Vec<Landmark>>,
}

impl<'a> Search<'a> {
    fn visit(&mut self, block: &'a Block, root: &Block) {
        for item in &block.items {
            self.around.push(item);
            if self.wanted.remove(item.place()) {
                let landmarks = self.landmarks(root);
                self.found.insert(item.place().clone(), landmarks);
            }
            if let Item::Block(inner) = item {
                self.visit(inner, root);
            }
            self.around.pop();
        }
    }

    fn landmarks(&self, root: &Block) -> Vec<Landmark> {
        let key_at = |depth: usize| self.around.get(depth).map(|item| item.name().to_owned());
        let comment = |place: &Place, key| Landmark::Comment {
            old: place.clone(),
            key,
        };
        let enclosing = self.around.iter().enumerate().rev();
        let mut landmarks: Vec<_> = enclosing
            .map(|(depth, item)| comment(item.place(), key_at(depth + 1)))
            .collect();
        match self.around[..] {
            [top, Item::Block(module), ..] if top.name() == "modules" => {
                landmarks.push(Landmark::Module {
                    name: plain_name(&module.label()),
                    key: key_at(2),
                });
            }
            [Item::Setting(_)] => landmarks.push(Landmark::Server { key: key_at(0) }),
            [top, ..] if matches!(top.name(), "security" | "log") => {
                landmarks.push(Landmark::Server { key: key_at(1) });
            }
            // In 2.x the root is a virtual server.
            [top, ..] if super::unlang::is_section_name(top.name()) => {
                landmarks.push(comment(&root.place, key_at(0)));
            }
            _ => {}
        }
        landmarks
    }
}
