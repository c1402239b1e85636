//! `${...}`, `$ENV{...}` and templates.

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use radgate_source::Location;
use regex::Regex;

use super::nodes::{Expanded, NodeId, Nodes, ROOT, check_size};
use super::{MAX_DEPTH, Mistake, Variable};
use crate::tree::{Block, Item, Quote, Setting, Value};

/// How much text all references together may stand for.
const MAX_INSERTED: usize = 64 << 20;
const DIRECTORY_SETTINGS: [&str; 2] = ["raddbdir", "confdir"];

static REFERENCE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\$(ENV)?\{([^}]*)\}").expect("the pattern is a constant"));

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
    pub(super) reader: NodeId,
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

    pub(super) fn into_tree(self) -> Result<Block, Mistake> {
        // An item counts as read if anything refers to it, and that may come later.
        self.block(ROOT, 0)?;
        self.items.set(0);
        self.block(ROOT, 0)
    }

    fn scope_of(&self, id: NodeId) -> Scope<'a> {
        Scope {
            block: self.nodes[id].parent,
            reader: id,
            location: &self.nodes[id].location,
        }
    }

    fn block(&self, id: NodeId, depth: usize) -> Result<Block, Mistake> {
        let node = &self.nodes[id];
        let mut items = Vec::new();
        for child in &node.children {
            items.push(self.item(*child, depth + 1)?);
        }
        if let Some((name, location)) = &node.template {
            let template = self
                .descend(ROOT, &["templates", name], NodeId::MAX)
                .filter(|found| self.nodes[*found].is_block)
                .ok_or_else(|| Mistake::new(location, "`templates` has no block of this name"))?;
            check_size(self.items.get(), depth + 1, location)?;
            inherit(&mut items, self.block(template, depth + 1)?.items);
        }
        Ok(Block {
            name: node.head.name.clone(),
            argument: self.value_of(id)?.map(|argument| argument.value.clone()),
            items,
            place: node.location.place(),
            is_read: Cell::new(false),
        })
    }

    fn item(&self, id: NodeId, depth: usize) -> Result<Item, Mistake> {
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

    fn value_of(&self, id: NodeId) -> Result<Option<&'a Expanded>, Mistake> {
        let node = &self.nodes[id];
        let (Some(value), None) = (&node.head.value, node.expanded.get()) else {
            return Ok(node.expanded.get());
        };
        if self.open.borrow().len() > MAX_DEPTH || self.open.borrow().contains(&id) {
            let message = format!("references go round in a cycle, or more than {MAX_DEPTH} deep");
            return Err(Mistake::new(&node.location, message));
        }
        self.open.borrow_mut().push(id);
        let expanded = self.expand(value, self.scope_of(id));
        self.open.borrow_mut().pop();
        let expanded = expanded?;
        Ok(Some(node.expanded.get_or_init(|| expanded)))
    }

    pub(super) fn expand(&self, value: &Value, scope: Scope) -> Result<Expanded, Mistake> {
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
            if inserted.get() > MAX_INSERTED {
                let limit = MAX_INSERTED >> 20;
                let message = format!("references stand for more than the limit of {limit} MiB");
                return Err(Mistake::new(scope.location, message));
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
        self.nodes.variables.borrow_mut().push(Variable {
            name: name.into(),
            is_set: text.is_some(),
            place: scope.location.place(),
        });
        Expanded {
            variable: Some(name.into()),
            ..plain(text.unwrap_or_default())
        }
    }

    fn reference(&self, path: &str, scope: Scope) -> Result<Expanded, Mistake> {
        // The path is not repeated, since it may be a stretch of a secret.
        let unknown = || {
            let message = "a `${...}` here names no setting; single quotes keep it as text";
            Mistake::new(scope.location, message)
        };
        if let Some((path, property @ ("name" | "instance"))) = path.rsplit_once(':') {
            let block = &self.nodes[self.find(path, scope).ok_or_else(unknown)?];
            return Ok(plain(match property {
                "name" => block.head.name.clone(),
                _ => block.label(),
            }));
        }
        let Some(id) = self.find(path, scope) else {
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
            found.find(|found| *found != scope.reader)
        };
        search(scope.reader).or_else(|| search(NodeId::MAX))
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
