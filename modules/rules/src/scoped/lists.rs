//! Lists of names and of networks, in which `!x` and `-x` exclude.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::json::Node;
use crate::pattern::{Holds, Pattern, any};

#[derive(Default)]
pub(super) struct Names {
    /// Each entry as text, and as a regex if it compiles.
    accepted: Vec<(String, Option<Pattern>)>,
    excluded: Vec<String>,
    ignores_case: bool,
}

#[derive(Default)]
pub(super) struct Networks {
    accepted: Vec<IpNet>,
    excluded: Vec<IpNet>,
}

/// An array, or one string with commas.
pub(super) fn entries(node: Node) -> Vec<String> {
    let written = if node.is_string() {
        node.string()
            .unwrap_or_default()
            .split(',')
            .map(String::from)
            .collect()
    } else {
        node.strings()
    };
    let trimmed = written.iter().map(|entry| entry.trim().to_owned());
    trimmed.filter(|entry| !entry.is_empty()).collect()
}

pub(super) fn excluded(entry: &str) -> Option<&str> {
    entry.strip_prefix(['!', '-'])
}

impl Names {
    pub(super) fn new<'a>(
        entries: impl IntoIterator<Item = &'a String>,
        ignores_case: bool,
    ) -> Self {
        let mut names = Self {
            ignores_case,
            ..Self::default()
        };
        for entry in entries {
            let text = if ignores_case {
                entry.to_lowercase()
            } else {
                entry.clone()
            };
            match excluded(&text) {
                Some(name) => names.excluded.push(name.to_owned()),
                None => names
                    .accepted
                    .push((text, Pattern::or_star(entry, ignores_case).ok())),
            }
        }
        names
    }

    pub(super) fn accept(&self, value: &str) -> Holds {
        if self.accepted.is_empty() {
            return Ok(self.excluded.is_empty());
        }
        let lowercase = self.ignores_case.then(|| value.to_lowercase());
        let text = lowercase.as_deref().unwrap_or(value);
        if self.excluded.iter().any(|name| name == text) {
            return Ok(false);
        }
        any(&self.accepted, |(name, pattern)| {
            Ok(name == text || any(pattern, |pattern| pattern.matches(value))?)
        })
    }
}

impl Networks {
    pub(super) fn load(node: Node) -> Self {
        let mut networks = Self::default();
        for entry in entries(node) {
            let (list, text) = match excluded(&entry) {
                Some(text) => (&mut networks.excluded, text),
                None => (&mut networks.accepted, entry.as_str()),
            };
            match text
                .parse::<IpAddr>()
                .map(IpNet::from)
                .or_else(|_| text.parse())
            {
                Ok(network) => list.push(network),
                Err(_) => node.error(format!(
                    "`{entry}` in `client` is neither an IP address nor a network"
                )),
            }
        }
        networks
    }

    pub(super) fn accept(&self, address: Option<IpAddr>) -> bool {
        let Some(address) = address else {
            return self.is_empty();
        };
        let holds_it = |network: &IpNet| {
            network.contains(&address) || network.contains(&address.to_canonical())
        };
        self.is_empty()
            || (self.accepted.iter().any(holds_it) && !self.excluded.iter().any(holds_it))
    }

    fn is_empty(&self) -> bool {
        self.accepted.is_empty() && self.excluded.is_empty()
    }
}
