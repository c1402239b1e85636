//! Attribute definitions, read from files in FreeRADIUS's format and found by name.

mod builder;
mod parser;

use std::sync::Arc;

pub use builder::{DictionaryBuilder, UnusedValue};
pub use parser::{DictionaryError, FileParser, Include};

pub use crate::attribute::Dictionary;
use crate::{Attribute, AttributeId, DataType, closest_name};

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

    /// The attribute name that `name` is most likely a misspelling of.
    pub fn suggest(&self, name: &str) -> Option<&str> {
        closest_name(name, self.attributes().map(|attribute| &*attribute.name))
    }

    pub fn attributes(&self) -> impl Iterator<Item = &Arc<Attribute>> {
        self.by_lowercase_name.values()
    }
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
    "arista",
    "aruba",
    "chillispot",
    "cisco",
    "fortinet",
    "freeradius",
    "hp",
    "huawei",
    "juniper",
    "microsoft",
    "mikrotik",
    "paloalto",
    "ruckus",
    "ubiquiti",
    "wispr",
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
