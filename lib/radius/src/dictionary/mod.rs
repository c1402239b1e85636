//! Attribute definitions, read from files in FreeRADIUS's format.

mod builder;
mod built_in;
mod parser;

use std::sync::Arc;

use foldhash::HashMap;

pub use builder::{DictionaryBuilder, UnusedValue};
pub use parser::{DictionaryError, FileParser, Include};

use crate::{Attribute, AttributeId, DataType, Pair, closest_name};

/// Every known attribute and vendor. Names ignore letter case.
pub struct Dictionary {
    by_lowercase_name: HashMap<Box<str>, Arc<Attribute>>,
    by_id: HashMap<AttributeId, Arc<Attribute>>,
    /// `by_id` again for attributes 0 to 255, which every packet is full of.
    plain: Box<[Option<Arc<Attribute>>; 256]>,
    vendor_formats: HashMap<u32, VendorFormat>,
}

/// How a vendor lays out its attributes inside Vendor-Specific: `format=T,L[,c]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct VendorFormat {
    pub(crate) type_octets: usize,
    pub(crate) length_octets: usize,
    /// WiMAX: a flag octet says that the value goes on in the next attribute.
    pub(crate) continuation: bool,
}

impl Dictionary {
    /// The RFC, server-side and common vendor attributes.
    pub fn built_in() -> Self {
        DictionaryBuilder::with_built_in().finish()
    }

    /// Also finds `Attr-26.9.1` and the like, which stand for raw octets at that place.
    pub fn by_name(&self, name: &str) -> Option<Arc<Attribute>> {
        let lowercase = name.to_ascii_lowercase();
        if let Some(attribute) = self.by_lowercase_name.get(lowercase.as_str()) {
            return Some(attribute.clone());
        }
        let numbers = parser::dotted_numbers(lowercase.strip_prefix("attr-")?)?;
        let mut id = AttributeId::from_dotted(&numbers)?;
        let defined = self.by_id(id);
        if defined.is_some() {
            id = id.as_malformed();
        }
        let mut attribute = Attribute::new(&id.to_string(), id, DataType::Octets);
        attribute.secret = defined.is_some_and(|defined| defined.secret);
        attribute.is_av_pair = defined.is_some_and(|defined| defined.is_av_pair);
        attribute.max_length = builder::max_length(&attribute, self.vendor_format(id.vendor()));
        Some(Arc::new(attribute))
    }

    #[inline]
    pub fn by_id(&self, id: AttributeId) -> Option<&Arc<Attribute>> {
        match id.plain_number() {
            Some(number) => self.plain(number),
            None => self.by_id.get(&id),
        }
    }

    #[inline]
    pub(crate) fn plain(&self, number: u8) -> Option<&Arc<Attribute>> {
        self.plain[usize::from(number)].as_ref()
    }

    /// The attribute name that `name` is most likely a misspelling of.
    pub fn suggest(&self, name: &str) -> Option<&str> {
        closest_name(name, self.attributes().map(|attribute| &*attribute.name))
    }

    pub fn attributes(&self) -> impl Iterator<Item = &Arc<Attribute>> {
        self.by_lowercase_name.values()
    }

    /// Whether the pair's value must stay out of logs and traces.
    pub fn is_secret(&self, pair: &Pair) -> bool {
        let attribute = self.by_id(pair.id.as_well_formed());
        pair.tainted || attribute.is_some_and(|attribute| attribute.is_secret_value(&pair.value))
    }

    pub(crate) fn vendor_format(&self, vendor: u32) -> Option<VendorFormat> {
        self.vendor_formats.get(&vendor).copied()
    }
}

impl VendorFormat {
    /// The layout that RFC 2865 section 5.26 recommends.
    pub(crate) const USUAL: Self = Self {
        type_octets: 1,
        length_octets: 1,
        continuation: false,
    };

    pub(crate) fn header_length(self) -> usize {
        self.type_octets + self.length_octets + usize::from(self.continuation)
    }

    /// What is left of one attribute after the vendor's number and this header.
    pub(crate) fn room(self) -> usize {
        253 - 4 - self.header_length()
    }

    pub(crate) fn max_number(self) -> u32 {
        u32::MAX >> (32 - 8 * self.type_octets)
    }
}
