//! Names for what is written, made of names that the admin chose.

use std::collections::HashMap;

const LONGEST: usize = 100;

/// Gives each entry of one kind a name of its own.
#[derive(Default)]
pub(crate) struct Names {
    /// Each name that is taken, with the last number that was put after it.
    taken: HashMap<String, usize>,
}

impl Names {
    pub(crate) fn claim(&mut self, wanted: &str) -> String {
        let mut name = wanted.to_owned();
        while self.taken.contains_key(&name) {
            let number = self.taken.entry(wanted.to_owned()).or_default();
            *number += 1;
            name = format!("{wanted}-{number}");
        }
        self.taken.insert(name.clone(), 1);
        name
    }
}

/// Fit for a file's name, and for a word of the policy language.
pub(crate) fn plain_name(name: &str) -> String {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "._-".contains(letter);
    let name = name.replace(|letter| !is_plain(letter), "_");
    match name.trim_matches(['.', '-']) {
        "" => "_".into(),
        name => name.chars().take(LONGEST).collect(),
    }
}

pub(crate) fn unused_name(base: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let mut name = base.to_owned();
    let mut number = 1;
    while is_taken(&name) {
        number += 1;
        name = format!("{base}_{number}");
    }
    name
}
