use std::sync::{Arc, OnceLock, RwLock};

use foldhash::{HashMap, HashSet};

use crate::attribute::{NAS_FILTER_RULE, ReadInstalled, VENDOR_SPECIFIC, ValueNames, VendorFormat};
use crate::{
    Attribute, AttributeId, DataType, Dictionary, HEADER_LENGTH, Hiding, MAX_PACKET_LENGTH, known,
};

/// Collects definitions. Where two names share a number, the later one is printed.
#[derive(Clone, Default)]
pub struct DictionaryBuilder {
    attributes: Vec<Attribute>,
    by_lowercase_name: HashMap<Box<str>, usize>,
    by_id: HashMap<AttributeId, usize>,
    /// How many of `attributes` are built in.
    built_in: usize,
    secret_ids: HashSet<AttributeId>,
    av_pair_ids: HashSet<AttributeId>,
    value_names: HashMap<AttributeId, ValueNames>,
    /// From `VALUE-ALIAS`: an attribute, and the one whose value names it takes.
    value_aliases: Vec<(AttributeId, AttributeId)>,
    /// `VALUE` lines that came before their attribute, by its lower-case name.
    early_values: HashMap<Box<str>, Vec<EarlyValue>>,
    vendors: HashMap<Box<str>, u32>,
    vendor_formats: HashMap<u32, VendorFormat>,
    pub(super) read_installed: Option<ReadInstalled>,
}

#[derive(Clone)]
struct EarlyValue {
    name: Box<str>,
    number: u64,
    attribute: Box<str>,
    origin: usize,
}

/// A `VALUE` line whose attribute was never defined.
pub struct UnusedValue {
    pub attribute: Box<str>,
    /// What the caller passed with that line.
    pub origin: usize,
}

/// Why a definition cannot follow an earlier one of the same name.
#[derive(Debug, thiserror::Error)]
pub(super) enum Conflict {
    #[error("the server relies on `{0}`, so its number, type and encryption are fixed")]
    Fixed(Box<str>),
    #[error("`{0}` is already defined with another number ({1})")]
    OtherNumber(Box<str>, AttributeId),
}

impl DictionaryBuilder {
    pub fn attribute(&self, name: &str) -> Option<&Attribute> {
        let index = self
            .by_lowercase_name
            .get(name.to_ascii_lowercase().as_str())?;
        self.attributes.get(*index)
    }

    pub(super) fn attribute_at(&self, id: AttributeId) -> Option<&Attribute> {
        self.attributes.get(*self.by_id.get(&id)?)
    }

    pub(super) fn add_attribute(&mut self, attribute: Attribute) -> Result<(), Conflict> {
        let key: Box<str> = attribute.name.to_ascii_lowercase().into();
        if let Some(&index) = self.by_lowercase_name.get(&key) {
            let earlier = &self.attributes[index];
            let moved = earlier.id != attribute.id;
            let retyped = earlier.data_type != attribute.data_type
                && !(holds_bytes(earlier.data_type) && holds_bytes(attribute.data_type));
            let relied_on = known::ALL.iter().any(|(_, id)| *id == earlier.id);
            let is_elsewhere = moved || earlier.hiding != attribute.hiding;
            // FreeRADIUS 2 had no better type for Vendor-Specific and some of Microsoft's numbers.
            if relied_on && retyped && !is_elsewhere && attribute.data_type == DataType::Octets {
                return Ok(());
            }
            if relied_on && (is_elsewhere || retyped) {
                return Err(Conflict::Fixed(earlier.name.clone()));
            }
            if moved && index >= self.built_in {
                return Err(Conflict::OtherNumber(earlier.name.clone(), earlier.id));
            }
            if moved && self.by_id.get(&earlier.id) == Some(&index) {
                self.by_id.remove(&earlier.id);
            }
        }
        if attribute.secret {
            self.secret_ids.insert(attribute.id);
        }
        if attribute.is_av_pair {
            self.av_pair_ids.insert(attribute.id);
        }
        if attribute.is_boolean {
            let names = self.value_names.entry(attribute.id).or_default();
            for (name, number) in [("false", 0), ("true", 1), ("no", 0), ("yes", 1)] {
                names.insert(name, number);
            }
        }
        for early in self.early_values.remove(&key).unwrap_or_default() {
            let names = self.value_names.entry(attribute.id).or_default();
            names.insert(&early.name, early.number);
        }
        // Old dictionaries have other names for User-Password and the like, without their flags.
        // Such a name works in rules, but packets are still decoded by the real definition.
        let shadows_known = self.built_in > 0
            && self.by_id.contains_key(&attribute.id)
            && (known::ALL.iter())
                .any(|(name, id)| *id == attribute.id && !name.eq_ignore_ascii_case(&key));
        if !shadows_known {
            self.by_id.insert(attribute.id, self.attributes.len());
        }
        self.by_lowercase_name.insert(key, self.attributes.len());
        self.attributes.push(attribute);
        Ok(())
    }

    /// Names a number. `origin` comes back from [`Self::take_unused_values`].
    pub fn add_value(&mut self, attribute: &str, name: &str, number: u64, origin: usize) {
        match self.attribute(attribute).map(|attribute| attribute.id) {
            Some(id) => self.value_names.entry(id).or_default().insert(name, number),
            None => {
                let key = attribute.to_ascii_lowercase().into();
                self.early_values.entry(key).or_default().push(EarlyValue {
                    name: name.into(),
                    number,
                    attribute: attribute.into(),
                    origin,
                });
            }
        }
    }

    pub(super) fn share_values(&mut self, alias: AttributeId, original: AttributeId) {
        self.value_aliases.push((alias, original));
    }

    pub fn has_value(&self, attribute: AttributeId, name: &str) -> bool {
        let names = self.value_names.get(&attribute);
        names.is_some_and(|names| names.contains(name))
    }

    pub fn take_unused_values(&mut self) -> Vec<UnusedValue> {
        let early = self.early_values.drain().flat_map(|(_, values)| values);
        let mut unused: Vec<_> = early
            .map(|value| UnusedValue {
                attribute: value.attribute,
                origin: value.origin,
            })
            .collect();
        unused.sort_by_key(|value| value.origin);
        unused
    }

    pub(super) fn add_vendor(&mut self, name: &str, number: u32, format: VendorFormat) {
        self.vendors
            .insert(name.to_ascii_lowercase().into(), number);
        self.vendor_formats.insert(number, format);
    }

    pub(super) fn vendor(&self, name: &str) -> Option<u32> {
        self.vendors
            .get(name.to_ascii_lowercase().as_str())
            .copied()
    }

    pub(super) fn vendor_format(&self, vendor: u32) -> Option<VendorFormat> {
        self.vendor_formats.get(&vendor).copied()
    }

    pub(super) fn mark_built_in(&mut self) {
        self.built_in = self.attributes.len();
    }

    pub fn finish(self) -> Dictionary {
        let mut value_names: HashMap<_, _> = self
            .value_names
            .into_iter()
            .map(|(id, names)| (id, Arc::new(names)))
            .collect();
        for (alias, original) in self.value_aliases {
            if let Some(names) = value_names.get(&original).cloned() {
                value_names.insert(alias, names);
            }
        }
        let mut attributes = Vec::with_capacity(self.attributes.len());
        for mut attribute in self.attributes {
            if let Some(names) = value_names.get(&attribute.id) {
                attribute.value_names = names.clone();
            }
            // A file that repeats a password attribute without `secret` must not expose it.
            attribute.secret = self.secret_ids.contains(&attribute.id);
            attribute.is_av_pair = self.av_pair_ids.contains(&attribute.id);
            attribute.nul_separated = attribute.id == NAS_FILTER_RULE
                && attribute.name.eq_ignore_ascii_case("NAS-Filter-Rule")
                && attribute.is_verbatim()
                && holds_bytes(attribute.data_type);
            let format = self.vendor_formats.get(&attribute.id.vendor()).copied();
            attribute.max_length = max_length(&attribute, format);
            attributes.push(Arc::new(attribute));
        }
        let by_id: HashMap<_, _> = self
            .by_id
            .into_iter()
            .map(|(id, index)| (id, attributes[index].clone()))
            .collect();
        Dictionary {
            plain: Box::new(std::array::from_fn(|number| {
                by_id.get(&AttributeId::standard(number as u32)).cloned()
            })),
            by_lowercase_name: self
                .by_lowercase_name
                .into_iter()
                .map(|(name, index)| (name, attributes[index].clone()))
                .collect(),
            by_id,
            vendor_formats: self.vendor_formats,
            read_installed: self.read_installed,
            installed: OnceLock::new(),
            uses: RwLock::default(),
        }
    }
}

/// Sites often make Class or State a string, which changes only how it is printed.
fn holds_bytes(data_type: DataType) -> bool {
    matches!(data_type, DataType::String | DataType::Octets)
}

/// The longest untagged value that the attribute's place on the wire has room for.
pub(super) fn max_length(attribute: &Attribute, format: Option<VendorFormat>) -> usize {
    const FRAGMENTED: usize = MAX_PACKET_LENGTH - HEADER_LENGTH;
    let id = attribute.id;
    let format = format.unwrap_or(VendorFormat::USUAL);
    let mut room = match id.carrier() {
        0 if attribute.concatenated || attribute.nul_separated => FRAGMENTED,
        // It never goes on the wire, and a bearer token is often longer than an attribute.
        0 if id == crate::known::REST_HTTP_HEADER => FRAGMENTED,
        // It is never sent, and a long hash with its salt in hex needs the room.
        0 if id == crate::known::PASSWORD_WITH_HEADER => FRAGMENTED,
        0 => 253,
        VENDOR_SPECIFIC if format.continuation => FRAGMENTED,
        VENDOR_SPECIFIC => format.room(),
        245.. => FRAGMENTED,
        _ if id.vendor() != 0 => 247,
        _ => 252,
    };
    if id.depth() > 0 {
        room = (room - 2).min(253) - 2 * (id.depth() - 1);
    }
    match attribute.hiding {
        None => room,
        Some(Hiding::UserPassword) => 128,
        // Salt and tag, then whole blocks that begin with a length octet.
        Some(Hiding::Salted) => (room.min(253) - 2 - usize::from(attribute.tagged)) / 16 * 16 - 1,
        Some(Hiding::Ascend) => 16,
    }
}
