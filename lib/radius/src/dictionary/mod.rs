//! Attribute definitions, read from files in FreeRADIUS's format and found by name.

mod builder;
mod installed;
mod parser;

use std::sync::Arc;

pub use builder::{DictionaryBuilder, UnusedValue};
pub use parser::{DictionaryError, FileParser, Include};

pub use crate::attribute::Dictionary;
use crate::attribute::{VENDOR_SPECIFIC, VendorFormat};
use crate::{Attribute, AttributeId, DataType, closest_name};

impl Dictionary {
    /// The RFC, server-side and common vendor attributes.
    pub fn built_in() -> Self {
        DictionaryBuilder::with_built_in().finish()
    }

    /// Also finds `Attr-26.9.1` and the like, which stand for raw octets at that place, and
    /// `Vendor-9-Attr-1`, which stands for the attribute with that number.
    pub fn by_name(&self, name: &str) -> Option<Arc<Attribute>> {
        let lowercase = name.to_ascii_lowercase();
        if let Some(attribute) = self.by_lowercase_name.get(lowercase.as_str()) {
            return Some(attribute.clone());
        }
        if let Some(dotted) = lowercase.strip_prefix("attr-") {
            return self.raw(AttributeId::from_dotted(&parser::dotted_numbers(dotted)?)?);
        }
        if let Some(id) = vendor_and_number(&lowercase) {
            return self.by_id(id).cloned().or_else(|| self.raw(id));
        }
        // A single word is far more often a keyword or a module, and not worth reading files for.
        let installed = name.contains(['-', '_']).then(|| self.installed())??;
        installed.by_lowercase_name.get(lowercase.as_str()).cloned()
    }

    /// The attribute of this name, unless only an installed dictionary has it. This is for a word
    /// that may mean something else, and must do so whichever packages are installed.
    pub fn defined(&self, name: &str) -> Option<&Arc<Attribute>> {
        self.by_lowercase_name
            .get(name.to_ascii_lowercase().as_str())
    }

    fn raw(&self, mut id: AttributeId) -> Option<Arc<Attribute>> {
        let is_in_vsa = id.carrier() == VENDOR_SPECIFIC;
        let format = is_in_vsa.then(|| self.vendor_format(id.vendor())).flatten();
        if is_in_vsa && id.number() > format.unwrap_or(VendorFormat::USUAL).max_number() {
            return None;
        }
        let defined = self.by_id(id);
        // With the id of a definition, the octets would get its tag, its hiding and its checks.
        if self.by_id.contains_key(&id) || defined.is_some_and(|found| !found.is_verbatim()) {
            id = id.as_malformed();
        }
        let mut attribute = Attribute::new(&id.to_string(), id, DataType::Octets);
        attribute.secret = defined.is_some_and(|defined| defined.secret);
        attribute.is_av_pair = defined.is_some_and(|defined| defined.is_av_pair);
        attribute.max_length = builder::max_length(&attribute, format);
        Some(Arc::new(attribute))
    }

    /// The attribute name that `name` is most likely a misspelling of.
    pub fn suggest(&self, name: &str) -> Option<&str> {
        closest_name(name, self.attributes().map(|attribute| &*attribute.name))
    }

    /// Those of the installed dictionaries are not among them.
    pub fn attributes(&self) -> impl Iterator<Item = &Arc<Attribute>> {
        self.by_lowercase_name.values()
    }
}

/// Reads `vendor-9-attr-1`.
fn vendor_and_number(lowercase: &str) -> Option<AttributeId> {
    let (vendor, number) = lowercase.strip_prefix("vendor-")?.split_once("-attr-")?;
    AttributeId::from_dotted(&parser::dotted_numbers(&format!("26.{vendor}.{number}"))?)
}

macro_rules! dictionary_files {
    ($($name:literal),* $(,)?) => {
        [$(include_str!(concat!("../../../../dictionaries/dictionary.", $name))),*]
    };
}

const FILES: &[&str] = &dictionary_files![
    "rfc",
    "server",
    "adsl-forum",
    "airespace",
    "arista",
    "aruba",
    "ascend",
    "chillispot",
    "cisco",
    "cisco-asa",
    "erx",
    "extreme",
    "fortinet",
    "freeradius",
    "hp",
    "huawei",
    "juniper",
    "meraki",
    "microsoft",
    "mikrotik",
    "nokia",
    "paloalto",
    "pfsense",
    "redback",
    "ruckus",
    "ubiquiti",
    "wispr",
    "zte",
];

impl DictionaryBuilder {
    /// Starts from the dictionaries that are compiled in. Later files may redefine their names.
    pub fn with_built_in() -> Self {
        let mut builder = Self::default();
        for file in FILES {
            let mut parser = FileParser::default();
            for line in file.lines() {
                if let Err(error) = parser.read_line(line, 0, &mut builder) {
                    panic!("the built-in dictionary is wrong at `{line}`: {error}");
                }
            }
        }
        builder.mark_built_in();
        builder
    }
}

#[cfg(test)]
mod tests {
    use crate::{Dictionary, known};

    #[test]
    fn known_ids_match_the_files() {
        let dictionary = Dictionary::built_in();
        for (name, id) in known::ALL {
            assert_eq!(dictionary.by_name(name).unwrap().id, *id, "{name}");
        }
    }

    #[test]
    fn every_file_is_compiled_in() {
        let directory = concat!(env!("CARGO_MANIFEST_DIR"), "/../../dictionaries");
        let files = std::fs::read_dir(directory).unwrap().count();
        assert_eq!(files, super::FILES.len());
    }
}
