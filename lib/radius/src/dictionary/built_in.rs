use super::{DictionaryBuilder, FileParser};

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
        builder.seal_built_in();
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
