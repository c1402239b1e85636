//! What is certain about the attributes at one point of a policy.
//!
//! Whatever cannot be expressed here is left unknown, so "impossible" is always true, while
//! "possible" only means that no contradiction was found.

use std::cmp::Ordering;
use std::hash::Hash;
use std::mem::{Discriminant, discriminant};
use std::rc::Rc;

use foldhash::HashMap;
use radgate_pipeline::matching::Comparison;
use radgate_pipeline::{ListName, Reference};
use radgate_radius::{Attribute, AttributeId, DataType};

use crate::syntax::Connective;

/// A condition that changes no list.
pub(super) enum Formula {
    Unknown,
    Constant(bool),
    Not(Box<Formula>),
    /// Grouped to the right, as conditions are.
    Chain(Vec<(Formula, Connective)>, Box<Formula>),
    /// The attribute exists, and its first instance meets the predicate.
    Test(Reference, Predicate),
}

pub(super) enum Predicate {
    Exists,
    Compares(Comparison, Rc<[u8]>),
    /// A regex or a schedule, known only by its text, gives this answer.
    Matches(Rc<[u8]>, bool),
}

/// What a statement may have changed.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Change {
    Everything,
    List(ListName),
    Attribute(ListName, AttributeId),
}

#[derive(Default)]
pub(super) struct Facts {
    /// Counts changes. A fact is stale once its attribute has changed at a later count.
    clock: u64,
    changed: Undoable<Change, u64>,
    values: Undoable<Key, (u64, Values)>,
    atoms: Undoable<(Key, Atom), (u64, bool)>,
}

/// A state of the facts to go back to.
#[derive(Clone, Copy)]
pub(super) struct Checkpoint([usize; 3]);

/// The type is there because two names for one number may compare differently.
type Key = (ListName, AttributeId, Option<u8>, Discriminant<DataType>);

/// A test on one attribute whose result is remembered as a whole.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Atom {
    Equals(Rc<[u8]>),
    Matches(Rc<[u8]>),
}

/// The bounds, like the results of atoms, hold only if the attribute exists.
#[derive(Clone, Default)]
struct Values {
    exists: Option<bool>,
    lowest: Option<Bound>,
    highest: Option<Bound>,
}

#[derive(Clone)]
struct Bound {
    value: Rc<[u8]>,
    excluded: bool,
}

impl Facts {
    pub(super) fn checkpoint(&self) -> Checkpoint {
        Checkpoint([
            self.changed.log.len(),
            self.values.log.len(),
            self.atoms.log.len(),
        ])
    }

    pub(super) fn restore(&mut self, Checkpoint([changed, values, atoms]): Checkpoint) {
        self.changed.undo_to(changed);
        self.values.undo_to(values);
        self.atoms.undo_to(atoms);
    }

    pub(super) fn forget(&mut self, change: Change) {
        self.clock += 1;
        self.changed.set(change, self.clock);
    }

    pub(super) fn now(&self) -> u64 {
        self.clock
    }

    /// Whether nothing that the formula reads has changed since `time`.
    pub(super) fn unchanged_since(&self, formula: &Formula, time: u64) -> bool {
        match formula {
            Formula::Unknown | Formula::Constant(_) => true,
            Formula::Not(inner) => self.unchanged_since(inner, time),
            Formula::Chain(leading, last) => leading
                .iter()
                .map(|(term, _)| term)
                .chain([&**last])
                .all(|term| self.unchanged_since(term, time)),
            Formula::Test(reference, _) => self.last_change(reference) <= time,
        }
    }

    /// Adds what follows from the formula having this result. If it cannot have it, this gives
    /// false, and the facts are of no use until they are restored.
    pub(super) fn assume(&mut self, formula: &Formula, result: bool) -> bool {
        match formula {
            Formula::Unknown => true,
            Formula::Constant(constant) => *constant == result,
            Formula::Not(inner) => self.assume(inner, !result),
            Formula::Test(reference, predicate) => self.assume_test(reference, predicate, result),
            Formula::Chain(leading, last) => {
                for (term, connective) in leading {
                    let is_needed = (*connective == Connective::And) == result;
                    let before = self.checkpoint();
                    let is_possible = self.assume(term, result);
                    if !is_needed {
                        // It is one way among several, so nothing follows from it.
                        self.restore(before);
                    }
                    if is_needed != is_possible {
                        return is_possible;
                    }
                }
                self.assume(last, result)
            }
        }
    }

    /// A comparison with an absent attribute is false, so a false one says only that the attribute
    /// is absent or meets the opposite predicate.
    fn assume_test(&mut self, reference: &Reference, predicate: &Predicate, result: bool) -> bool {
        let attribute = &reference.attribute;
        let kind = discriminant(&attribute.data_type);
        let key = (reference.list, attribute.id, reference.tag, kind);
        let fresh_from = self.last_change(reference);
        let mut values = self.values.fresh(&key, fresh_from).unwrap_or_default();

        let mut can_exist = match predicate {
            Predicate::Exists => result,
            Predicate::Matches(text, answer) => {
                let atom = (key, Atom::Matches(text.clone()));
                let answer = *answer == result;
                let earlier = self.atoms.fresh(&atom, fresh_from);
                self.atoms.set(atom, (self.clock, answer));
                earlier != Some(!answer)
            }
            Predicate::Compares(comparison, value) => {
                let [below, at, above] = [Ordering::Less, Ordering::Equal, Ordering::Greater]
                    .map(|ordering| comparison.allows(ordering) == result);
                let (value, excluded) = (value.clone(), !at);
                if excluded {
                    let atom = (key, Atom::Equals(value.clone()));
                    self.atoms.set(atom, (self.clock, false));
                }
                let bound = Bound { value, excluded };
                if !below {
                    bound.tighten(&mut values.lowest, Ordering::Greater, attribute);
                }
                if !above {
                    bound.tighten(&mut values.highest, Ordering::Less, attribute);
                }
                true
            }
        };
        if let (Some(lowest), Some(highest)) = (&values.lowest, &values.highest) {
            can_exist &= match attribute.compare(&lowest.value, &highest.value) {
                Ordering::Less => true,
                Ordering::Greater => false,
                Ordering::Equal => {
                    let atom = (key, Atom::Equals(lowest.value.clone()));
                    let is_ruled_out = self.atoms.fresh(&atom, fresh_from).is_some();
                    !(lowest.excluded || highest.excluded || is_ruled_out)
                }
            };
        }
        let must_exist = result || values.exists == Some(true);
        let cannot_exist = !can_exist || values.exists == Some(false);
        values.exists = (must_exist || cannot_exist).then_some(must_exist);
        self.values.set(key, (self.clock, values));
        !(must_exist && cannot_exist)
    }

    fn last_change(&self, reference: &Reference) -> u64 {
        let changes = [
            Change::Everything,
            Change::List(reference.list),
            Change::Attribute(reference.list, reference.attribute.id),
        ];
        let times = changes
            .iter()
            .filter_map(|change| self.changed.map.get(change));
        times.copied().max().unwrap_or(0)
    }
}

impl Bound {
    /// Replaces `known` if this one lies further `inwards`.
    fn tighten(&self, known: &mut Option<Self>, inwards: Ordering, attribute: &Attribute) {
        let is_tighter = known.as_ref().is_none_or(|known| {
            let ordering = attribute.compare(&self.value, &known.value);
            ordering == inwards || (ordering.is_eq() && self.excluded)
        });
        if is_tighter {
            *known = Some(self.clone());
        }
    }
}

/// A map that can go back, so that entering a branch copies nothing.
struct Undoable<K, V> {
    map: HashMap<K, V>,
    log: Vec<(K, Option<V>)>,
}

impl<K, V> Default for Undoable<K, V> {
    fn default() -> Self {
        let (map, log) = Default::default();
        Self { map, log }
    }
}

impl<K: Clone + Eq + Hash, V> Undoable<K, V> {
    fn set(&mut self, key: K, value: V) {
        let earlier = self.map.insert(key.clone(), value);
        self.log.push((key, earlier));
    }

    fn undo_to(&mut self, length: usize) {
        for (key, earlier) in self.log.drain(length..).rev() {
            match earlier {
                Some(value) => self.map.insert(key, value),
                None => self.map.remove(&key),
            };
        }
    }
}

impl<K: Eq + Hash, V: Clone> Undoable<K, (u64, V)> {
    fn fresh(&self, key: &K, from: u64) -> Option<V> {
        let (time, value) = self.map.get(key)?;
        (*time >= from).then(|| value.clone())
    }
}
