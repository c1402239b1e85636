//! A list's attributes in a program's environment, as FreeRADIUS puts them there.

use std::ffi::OsString;

use radgate_pipeline::program::{ProgramError, os_text};
use radgate_pipeline::{ListName, Scope};
use radgate_radius::DataType;
use radgate_radius::text::{Append, append_hex, append_quoted};
use radgate_source::Table;

const LISTS: [(&str, Option<ListName>); 7] = [
    ("none", None),
    ("request", Some(ListName::Request)),
    ("reply", Some(ListName::Reply)),
    ("control", Some(ListName::Control)),
    ("session-state", Some(ListName::SessionState)),
    ("proxy-request", Some(ListName::ProxyRequest)),
    ("proxy-reply", Some(ListName::ProxyReply)),
];

/// The keys `input` and `shell_escape`.
pub(crate) struct Input {
    list: Option<ListName>,
    shell_escape: bool,
}

impl Input {
    pub(crate) fn load(table: &Table) -> Self {
        Self {
            list: table.choice("input", &LISTS),
            shell_escape: table.boolean("shell_escape", true),
        }
    }

    pub(crate) fn has_a_secret(&self, scope: Scope) -> bool {
        self.list.is_some_and(|list| {
            let mut pairs = scope.request.lists.get(list).iter();
            pairs.any(|pair| pair.tainted || scope.dictionary.is_secret(pair))
        })
    }

    pub(crate) fn variables(&self, scope: Scope) -> Result<Vec<(String, OsString)>, ProgramError> {
        let pairs = self.list.map(|list| scope.request.lists.get(list));
        let mut variables = Vec::new();
        for pair in pairs.iter().flat_map(|pairs| pairs.iter()) {
            let attribute = scope.dictionary.by_id(pair.id);
            let mut value = Vec::new();
            let mut name = match attribute {
                Some(attribute) => {
                    attribute.print(&pair.value, &mut value);
                    attribute.name.to_string()
                }
                None => {
                    value.append_bytes(b"0x");
                    append_hex(&pair.value, &mut value);
                    pair.id.to_string()
                }
            };
            if self.shell_escape {
                name = name.to_ascii_uppercase().replace('-', "_");
                let data_type = attribute.map(|attribute| attribute.data_type);
                if matches!(data_type, Some(DataType::String | DataType::Date)) {
                    append_quoted(&std::mem::take(&mut value), &mut value);
                }
            }
            variables.push((name, os_text(value)?));
        }
        Ok(variables)
    }
}
