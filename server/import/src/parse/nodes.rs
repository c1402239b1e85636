//! The configuration while it is being read. Its references are not yet replaced.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashMap;
use std::ops::Index;

use radgate_source::Location;

use super::statement::Head;
use super::{MAX_DEPTH, MAX_ITEMS, Mistake, Variable};
use crate::tree::Value;

/// Nodes are numbered in the order in which they are read.
pub(super) type NodeId = usize;
/// It is its own parent.
pub(super) const ROOT: NodeId = 0;

pub(super) struct Nodes {
    all: Vec<Node>,
    pub(super) variables: RefCell<Vec<Variable>>,
    /// How many bytes references have been replaced by.
    pub(super) inserted: Cell<usize>,
}

pub(super) struct Node {
    pub(super) head: Head,
    pub(super) is_block: bool,
    pub(super) location: Location,
    pub(super) parent: NodeId,
    pub(super) children: Vec<NodeId>,
    pub(super) template: Option<(String, Location)>,
    pub(super) expanded: OnceCell<Expanded>,
    pub(super) is_referred_to: Cell<bool>,
    by_name: HashMap<String, Vec<NodeId>>,
    depth: usize,
}

pub(super) struct Expanded {
    pub(super) value: Value,
    /// The environment variable that is the whole value.
    pub(super) variable: Option<String>,
}

impl Nodes {
    pub(super) fn new(location: Location) -> Self {
        Self {
            all: vec![Node::new(Head::default(), true, location, ROOT, 0)],
            variables: RefCell::default(),
            inserted: Cell::new(0),
        }
    }

    pub(super) fn add(
        &mut self,
        parent: NodeId,
        head: Head,
        is_block: bool,
        location: Location,
    ) -> Result<NodeId, Mistake> {
        let (id, depth) = (self.all.len(), self[parent].depth + 1);
        check_size(id, depth, &location)?;
        let outer = &mut self.all[parent];
        outer.children.push(id);
        outer.by_name.entry(head.name.clone()).or_default().push(id);
        self.all
            .push(Node::new(head, is_block, location, parent, depth));
        Ok(id)
    }

    pub(super) fn set_template(&mut self, block: NodeId, name: String, location: Location) {
        self.all[block].template = Some((name, location));
    }
}

pub(super) fn check_size(items: usize, depth: usize, location: &Location) -> Result<(), Mistake> {
    let message = if depth > MAX_DEPTH {
        format!("blocks nest deeper than the limit of {MAX_DEPTH}")
    } else if items > MAX_ITEMS {
        format!("there are more settings and blocks than the limit of {MAX_ITEMS}")
    } else {
        return Ok(());
    };
    Err(Mistake::new(location, message))
}

impl Index<NodeId> for Nodes {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.all[id]
    }
}

impl Node {
    fn new(head: Head, is_block: bool, location: Location, parent: NodeId, depth: usize) -> Self {
        Self {
            head,
            is_block,
            location,
            parent,
            children: Vec::new(),
            template: None,
            expanded: OnceCell::new(),
            is_referred_to: Cell::new(false),
            by_name: HashMap::new(),
            depth,
        }
    }

    pub(super) fn named(&self, name: &str) -> &[NodeId] {
        self.by_name.get(name).map_or(&[], Vec::as_slice)
    }

    /// A block's argument, or else its name.
    pub(super) fn label(&self) -> String {
        self.head
            .value
            .as_ref()
            .map_or_else(|| self.head.name.clone(), Value::text)
    }
}
