//! The configuration while it is being read, and the replacing of its `${...}`, `$ENV{...}` and
//! templates.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashMap;
use std::ops::Index;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use radgate_source::{Location, Place};
use regex::Regex;

use super::error::{ErrorKind, MAX_DEPTH, MAX_INSERTED_MIB, MAX_ITEMS, ParseError};
use super::scanner::Head;
use crate::freeradius::tree::{Block, Item, Quote, Setting, Value};

/// It is its own parent.
pub(super) const ROOT: NodeId = 0;

const DIRECTORY_SETTINGS: [&str; 2] = ["raddbdir", "confdir"];

/// Those of FreeRADIUS's build options that radgate has, for `${feature.NAME}`.
const FEATURES: [&str; 14] = [
    "accounting",
    "ascend-binary-attributes",
    "authentication",
    "coa",
    "detail",
    "dynamic-clients",
    "proxy",
    "regex-binsafe",
    "regex-pcre",
    "session-management",
    "tcp",
    "threads",
    "tls",
    "unlang",
];

static REFERENCE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\$(ENV)?\{([^}]*)\}").expect("the pattern is a constant"));

/// One use of `$ENV{...}`.
pub struct EnvVariable {
    pub name: String,
    pub is_set: bool,
    pub place: Place,
}
/// Nodes are numbered in the order in which they are read.
pub(super) type NodeId = usize;
pub(super) struct Nodes {
    all: Vec<Node>,
    pub(super) variables: RefCell<Vec<EnvVariable>>,
    /// How many bytes references have been replaced by.
    inserted: Cell<usize>,
}

pub(super) struct Node {
    pub(super) head: Head,
    is_block: bool,
    pub(super) location: Location,
    pub(super) parent: NodeId,
    children: Vec<NodeId>,
    template: Option<(String, Location)>,
    pub(super) expanded: OnceCell<Expanded>,
    is_referred_to: Cell<bool>,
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
    ) -> Result<NodeId, ParseError> {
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

fn check_size(items: usize, depth: usize, location: &Location) -> Result<(), ParseError> {
    let kind = if depth > MAX_DEPTH {
        ErrorKind::TooDeep
    } else if items > MAX_ITEMS {
        ErrorKind::TooManyItems
    } else {
        return Ok(());
    };
    Err(ParseError::new(location, kind))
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

pub(super) struct Resolver<'a> {
    nodes: &'a Nodes,
    directory: &'a Path,
    /// The settings that are being expanded, each for the one before.
    open: RefCell<Vec<NodeId>>,
    items: Cell<usize>,
}

/// Where a reference is written.
#[derive(Clone, Copy)]
pub(super) struct Scope<'a> {
    pub(super) block: NodeId,
    /// What was read before this node is preferred.
    pub(super) referrer: NodeId,
    pub(super) location: &'a Location,
}

impl<'a> Resolver<'a> {
    pub(super) fn new(nodes: &'a Nodes, directory: &'a Path) -> Self {
        Self {
            nodes,
            directory,
            open: RefCell::default(),
            items: Cell::new(0),
        }
    }

    pub(super) fn configured_directories(&self) -> Vec<PathBuf> {
        DIRECTORY_SETTINGS
            .iter()
            .filter_map(|name| self.nodes[ROOT].named(name).first())
            .filter_map(|id| self.value_of(*id).ok().flatten())
            .map(|expanded| PathBuf::from(expanded.value.text()))
            .filter(|path| path.is_absolute() && path.parent().is_some())
            .collect()
    }

    pub(super) fn into_tree(self) -> Result<Block, ParseError> {
        // An item counts as read if anything refers to it, and that may come later.
        self.block(ROOT, 0)?;
        self.items.set(0);
        self.block(ROOT, 0)
    }

    fn scope_of(&self, id: NodeId) -> Scope<'a> {
        Scope {
            block: self.nodes[id].parent,
            referrer: id,
            location: &self.nodes[id].location,
        }
    }

    fn block(&self, id: NodeId, depth: usize) -> Result<Block, ParseError> {
        let node = &self.nodes[id];
        let mut items = Vec::new();
        for child in &node.children {
            items.push(self.item(*child, depth + 1)?);
        }
        if let Some((name, location)) = &node.template {
            let template = self
                .descend(ROOT, &["templates", name], NodeId::MAX)
                .filter(|found| self.nodes[*found].is_block)
                .ok_or_else(|| ParseError::new(location, ErrorKind::UnknownTemplate))?;
            check_size(self.items.get(), depth + 1, location)?;
            inherit(&mut items, self.block(template, depth + 1)?.items);
        }
        Ok(Block {
            name: node.head.name.clone(),
            argument: self.value_of(id)?.map(|argument| argument.value.clone()),
            items,
            place: node.location.place(),
            is_read: Cell::new(false),
            is_ignored: Cell::new(false),
        })
    }

    fn item(&self, id: NodeId, depth: usize) -> Result<Item, ParseError> {
        let node = &self.nodes[id];
        self.items.set(self.items.get() + 1);
        check_size(self.items.get(), depth, &node.location)?;
        if node.is_block {
            let block = self.block(id, depth)?;
            // At the top, a block that is copied is there for that alone.
            if node.parent == ROOT && node.is_referred_to.get() {
                block.mark_all_read();
            }
            return Ok(Item::Block(block));
        }
        if let Some(copied) = self.block_named_by(id) {
            self.nodes[copied].is_referred_to.set(true);
            return Ok(Item::Block(Block {
                name: node.head.name.clone(),
                ..self.block(copied, depth)?
            }));
        }
        let (raw, quote) = (node.head.name.clone(), Quote::None);
        let name = self.expand(&Value { raw, quote }, self.scope_of(id))?;
        let expanded = self.value_of(id)?;
        Ok(Item::Setting(Setting {
            name: name.value.raw,
            operator: node.head.operator.into(),
            value: expanded.map(|expanded| expanded.value.clone()),
            variable: expanded.and_then(|expanded| expanded.variable.clone()),
            place: node.location.place(),
            is_read: node.is_referred_to.clone(),
            is_ignored: Cell::new(false),
        }))
    }

    /// `tls = ${..tls}` stands for a copy of that block.
    fn block_named_by(&self, id: NodeId) -> Option<NodeId> {
        let value = self.nodes[id].head.value.as_ref();
        let raw = &value.filter(|value| value.quote == Quote::None)?.raw;
        let path = raw.strip_prefix("${")?.strip_suffix('}')?;
        self.find(path, self.scope_of(id))
            .filter(|found| self.nodes[*found].is_block)
    }

    fn value_of(&self, id: NodeId) -> Result<Option<&'a Expanded>, ParseError> {
        let node = &self.nodes[id];
        let (Some(value), None) = (&node.head.value, node.expanded.get()) else {
            return Ok(node.expanded.get());
        };
        if self.open.borrow().len() > MAX_DEPTH || self.open.borrow().contains(&id) {
            return Err(ParseError::new(&node.location, ErrorKind::ReferenceCycle));
        }
        self.open.borrow_mut().push(id);
        let expanded = self.expand(value, self.scope_of(id));
        self.open.borrow_mut().pop();
        let expanded = expanded?;
        Ok(Some(node.expanded.get_or_init(|| expanded)))
    }

    pub(super) fn expand(&self, value: &Value, scope: Scope) -> Result<Expanded, ParseError> {
        let (mut raw, mut variable, mut copied) = (String::new(), None, 0);
        let references = REFERENCE.captures_iter(&value.raw);
        for found in references.take_while(|_| value.quote != Quote::Single) {
            let span = found.get_match().range();
            let piece = match found.get(1) {
                Some(_) => self.environment(&found[2], scope),
                None => self.reference(&found[2], scope)?,
            };
            let inserted = &self.nodes.inserted;
            inserted.set(inserted.get() + piece.value.raw.len());
            if inserted.get() > MAX_INSERTED_MIB << 20 {
                return Err(ParseError::new(scope.location, ErrorKind::TooMuchInserted));
            }
            raw += &value.raw[copied..span.start];
            raw += &requoted(&piece.value, value.quote);
            variable = piece.variable.filter(|_| span.len() == value.raw.len());
            copied = span.end;
        }
        raw += &value.raw[copied..];
        let quote = value.quote;
        let value = Value { raw, quote };
        Ok(Expanded { value, variable })
    }

    fn environment(&self, name: &str, scope: Scope) -> Expanded {
        let text = std::env::var(name).ok();
        self.nodes.variables.borrow_mut().push(EnvVariable {
            name: name.into(),
            is_set: text.is_some(),
            place: scope.location.place(),
        });
        Expanded {
            variable: Some(name.into()),
            ..plain(text.unwrap_or_default())
        }
    }

    fn reference(&self, path: &str, scope: Scope) -> Result<Expanded, ParseError> {
        let unknown = || ParseError::new(scope.location, ErrorKind::UnknownReference);
        if let Some((path, property @ ("name" | "instance"))) = path.rsplit_once(':') {
            let block = &self.nodes[self.find(path, scope).ok_or_else(unknown)?];
            return Ok(plain(match property {
                "name" => block.head.name.clone(),
                _ => block.label(),
            }));
        }
        let Some(id) = self.find(path, scope) else {
            if let Some(feature) = path.strip_prefix("feature.") {
                let is_there = FEATURES.contains(&feature);
                return Ok(plain(if is_there { "yes" } else { "no" }.into()));
            }
            return if DIRECTORY_SETTINGS.contains(&path) {
                Ok(plain(self.directory.display().to_string()))
            } else {
                Err(unknown())
            };
        };
        self.nodes[id].is_referred_to.set(true);
        let found = self.value_of(id)?.filter(|_| !self.nodes[id].is_block);
        let found = found.ok_or_else(unknown)?;
        Ok(Expanded {
            value: found.value.clone(),
            variable: found.variable.clone(),
        })
    }

    /// One leading dot is this block, and each further one a step outwards. Without a dot the
    /// path starts here, or else at the top.
    fn find(&self, path: &str, scope: Scope) -> Option<NodeId> {
        let rest = path.trim_start_matches('.');
        let starts = match path.len() - rest.len() {
            0 => vec![scope.block, ROOT],
            dots => vec![(1..dots).fold(scope.block, |block, _| self.nodes[block].parent)],
        };
        let steps = split_steps(rest);
        let search = |before| {
            let mut found = starts
                .iter()
                .filter_map(|start| self.descend(*start, &steps, before));
            found.find(|found| *found != scope.referrer)
        };
        search(scope.referrer).or_else(|| search(NodeId::MAX))
    }

    fn descend(&self, from: NodeId, steps: &[&str], before: NodeId) -> Option<NodeId> {
        let Some((step, rest)) = steps.split_first() else {
            return Some(from);
        };
        let (name, instance) = match step.strip_suffix(']').and_then(|step| step.split_once('[')) {
            Some((name, instance)) => (name, Some(instance)),
            None => (*step, None),
        };
        self.nodes[from]
            .named(name)
            .iter()
            .take_while(|id| **id < before)
            .filter(|id| instance.is_none_or(|instance| self.nodes[**id].label() == instance))
            .find_map(|id| self.descend(*id, rest, before))
    }
}

/// A dot inside `[...]` is part of the instance's name.
fn split_steps(path: &str) -> Vec<&str> {
    let mut is_inside = false;
    let steps = path.split(|letter| {
        is_inside = letter == '[' || (is_inside && letter != ']');
        letter == '.' && !is_inside
    });
    steps.filter(|step| !step.is_empty()).collect()
}

fn plain(raw: String) -> Expanded {
    let quote = Quote::None;
    Expanded {
        value: Value { raw, quote },
        variable: None,
    }
}

/// The value as it has to be written between other quotes.
fn requoted(value: &Value, quote: Quote) -> String {
    match quote {
        _ if quote == value.quote => value.raw.clone(),
        Quote::None | Quote::Single => value.text(),
        Quote::Double | Quote::Back => value.text().replace('\\', r"\\").replace('"', "\\\""),
    }
}

/// Adds what a template has and the block lacks.
fn inherit(own: &mut Vec<Item>, template: Vec<Item>) {
    let own_count = own.len();
    for inherited in template {
        let same = own[..own_count]
            .iter_mut()
            .find(|item| match (&**item, &inherited) {
                (Item::Setting(one), Item::Setting(other)) => one.name == other.name,
                (Item::Block(one), Item::Block(other)) => {
                    one.name == other.name && one.label() == other.label()
                }
                _ => false,
            });
        match (same, inherited) {
            (Some(Item::Block(block)), Item::Block(other)) => {
                inherit(&mut block.items, other.items);
            }
            (Some(_), _) => {}
            (None, inherited) => own.push(inherited),
        }
    }
}
