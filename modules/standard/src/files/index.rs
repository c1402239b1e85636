//! The entries of a `users` file, packed so that a million of them load quickly, take little memory
//! and are found with few cache misses.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use radgate_pipeline::edit::{ItemValue, Operator};
use radgate_radius::{AttributeId, Pair};
use radgate_source::Place;

use crate::entries::{Entry, Rule};

const NONE: u32 = u32::MAX;
const TOO_LARGE: &str = "the entries take more than the limit of 4 GiB";

#[derive(Default)]
pub(super) struct Index {
    /// Every entry in file order: its header, its name, then its fixed items.
    packed: Vec<u8>,
    /// The offsets of the first entry for each name.
    by_name: HashTable<u32>,
    hasher: RandomState,
    /// The offsets of named entries, until `finish` files them.
    unfiled: Vec<u32>,
    defaults: Vec<u32>,
    kinds: Vec<ItemKind>,
    kind_numbers: HashMap<ItemKind, u32>,
    /// The entries that compare or expand something.
    rules: Vec<(Rule, Place)>,
    files: Vec<Arc<str>>,
}

/// All of a fixed item but its value. A file has few of these.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct ItemKind {
    id: AttributeId,
    tag: u8,
    operator: Operator,
    is_control: bool,
}

/// One packed entry, unpacked.
pub(super) struct Record<'a> {
    /// The offset of the next entry with the same name.
    next: u32,
    file: u32,
    line: u32,
    rule: u32,
    pub(super) falls_through: bool,
    pub(super) repeats_reply_items: bool,
    pub(super) name: &'a [u8],
    items: &'a [u8],
}

pub(super) enum Body<'a, Items> {
    /// Whether each is a control item, its operator and its pair.
    Fixed(Items),
    Rule(&'a Rule, &'a Place),
}

impl Index {
    /// Takes what it needs out of `rule`, which is `entry` compiled.
    pub(super) fn add(&mut self, entry: &Entry, rule: &mut Rule) -> Result<(), &'static str> {
        if self.packed.len() >= NONE as usize {
            return Err(TOO_LARGE);
        }
        let offset = self.packed.len() as u32;
        let name = entry.name();
        let Ok(name_length @ ..=253) = u8::try_from(name.len()) else {
            return Err("no user name is longer than 253 octets");
        };
        if !self
            .files
            .last()
            .is_some_and(|last| Arc::ptr_eq(last, &entry.source.name))
        {
            self.files.push(entry.source.name.clone());
            // Packed entries are smaller than their text, and room that stays unused costs nothing.
            self.packed
                .reserve(entry.source.bytes.len() - entry.name.span.start);
        }
        let is_fixed = rule.conditions.is_empty()
            && rule
                .control
                .iter()
                .chain(&rule.reply)
                .all(|item| item.template().is_none());
        let rule_number = if is_fixed {
            NONE
        } else {
            self.rules.len() as u32
        };
        for number in [NONE, self.files.len() as u32 - 1, entry.line, rule_number] {
            self.packed.extend(number.to_le_bytes());
        }
        let flags = [rule.falls_through, rule.repeats_reply_items];
        self.packed.extend(flags.map(u8::from));
        self.packed.push(name_length);
        self.packed.extend_from_slice(&name);

        let length_at = self.packed.len();
        self.packed.extend(0_u32.to_le_bytes());
        if is_fixed {
            self.pack_items(rule);
        } else {
            self.rules.push((std::mem::take(rule), entry.place()));
        }
        let items_length = (self.packed.len() - length_at - 4) as u32;
        self.overwrite(length_at, items_length);
        if entry.is_default() {
            self.defaults.push(offset);
        } else {
            self.unfiled.push(offset);
        }
        Ok(())
    }

    fn pack_items(&mut self, rule: &Rule) {
        for (index, item) in rule.control.iter().chain(&rule.reply).enumerate() {
            let ItemValue::Fixed(value) = &item.value else {
                continue;
            };
            let kind = ItemKind {
                id: item.attribute.id,
                tag: item.tag,
                operator: item.operator,
                is_control: index < rule.control.len(),
            };
            let number = *self.kind_numbers.entry(kind).or_insert_with(|| {
                self.kinds.push(kind);
                self.kinds.len() as u32 - 1
            });
            self.packed.extend(number.to_le_bytes());
            self.packed.extend((value.len() as u16).to_le_bytes());
            self.packed.extend_from_slice(value);
        }
    }

    /// Builds the table at its final size. Going backwards chains equal names in file order.
    pub(super) fn finish(&mut self) {
        let unfiled = std::mem::take(&mut self.unfiled);
        let mut by_name = HashTable::with_capacity(unfiled.len());
        for &offset in unfiled.iter().rev() {
            let name = self.record(offset).name;
            let slot = by_name.entry(
                self.hasher.hash_one(name),
                |&other| self.record(other).name == name,
                |&other| self.hasher.hash_one(self.record(other).name),
            );
            let later = std::mem::replace(slot.or_insert(NONE).into_mut(), offset);
            self.overwrite(offset as usize, later);
        }
        self.by_name = by_name;
    }

    /// The entries for `name` and the `DEFAULT` ones, in file order.
    pub(super) fn candidates<'a>(
        &'a self,
        name: Option<&[u8]>,
    ) -> impl Iterator<Item = Record<'a>> + use<'a> {
        let first = name.and_then(|name| {
            self.by_name.find(self.hasher.hash_one(name), |&offset| {
                self.record(offset).name == name
            })
        });
        let mut named = first.copied().unwrap_or(NONE);
        let mut defaults = self.defaults.iter().copied().peekable();
        std::iter::from_fn(move || match defaults.next_if(|&default| default < named) {
            Some(default) => Some(self.record(default)),
            None if named == NONE => None,
            None => {
                let record = self.record(named);
                named = record.next;
                Some(record)
            }
        })
    }

    pub(super) fn body<'a>(
        &'a self,
        record: &Record<'a>,
    ) -> Body<'a, impl Iterator<Item = (bool, Operator, Pair)>> {
        if let Some((rule, place)) = self.rules.get(record.rule as usize) {
            return Body::Rule(rule, place);
        }
        let mut reader = Reader(record.items);
        Body::Fixed(std::iter::from_fn(move || {
            if reader.0.is_empty() {
                return None;
            }
            let kind = self.kinds[reader.number() as usize];
            let length = u16::from_le_bytes(reader.array());
            let pair = Pair::new(kind.id, reader.bytes(length.into())).with_tag(kind.tag);
            Some((kind.is_control, kind.operator, pair))
        }))
    }

    pub(super) fn place(&self, record: &Record) -> Place {
        Place {
            file: self.files[record.file as usize].clone(),
            line: record.line,
            column: 1,
        }
    }

    #[inline]
    fn record(&self, offset: u32) -> Record<'_> {
        let mut reader = Reader(&self.packed[offset as usize..]);
        let next = reader.number();
        let file = reader.number();
        let line = reader.number();
        let rule = reader.number();
        let [falls_through, repeats_reply_items, name_length] = reader.array();
        let name = reader.bytes(name_length.into());
        let items_length = reader.number();
        Record {
            next,
            file,
            line,
            rule,
            falls_through: falls_through != 0,
            repeats_reply_items: repeats_reply_items != 0,
            name,
            items: reader.bytes(items_length as usize),
        }
    }

    fn overwrite(&mut self, at: usize, number: u32) {
        self.packed[at..at + 4].copy_from_slice(&number.to_le_bytes());
    }
}

/// Reads what [`Index::add`] wrote, so running out of bytes would be a bug here.
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn bytes(&mut self, length: usize) -> &'a [u8] {
        let (bytes, rest) = self.0.split_at(length);
        self.0 = rest;
        bytes
    }

    fn array<const N: usize>(&mut self) -> [u8; N] {
        let mut array = [0; N];
        array.copy_from_slice(self.bytes(N));
        array
    }

    fn number(&mut self) -> u32 {
        u32::from_le_bytes(self.array())
    }
}
