//! JSON, read value by value so that one run reports every mistake at its own line.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;

use radgate_source::{
    Diagnostic, Loader, Location, Lookalike, Severity, Source, describe_character,
};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::lint::{self, IGNORED, NEVER_MATCHES, near_miss, problem_in_name};

/// How much of a wrong value a message repeats.
const QUOTED_CHARACTERS: usize = 80;

/// One value. Each accessor reports a value of the wrong kind, and gives `None` for it.
#[derive(Clone, Copy)]
pub(crate) struct Node<'a> {
    pub(crate) loader: &'a Loader,
    source: &'a Arc<Source>,
    /// A slice of the source.
    text: &'a str,
    /// What messages call it.
    name: &'a str,
}

pub(crate) struct Object<'a> {
    pub(crate) node: Node<'a>,
    members: BTreeMap<String, &'a RawValue>,
    /// The later values of keys that are given again, with another value.
    repeats: BTreeMap<String, &'a RawValue>,
}

/// The members of an object as they are written. A map would silently keep only the last value of a
/// key.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<M: MapAccess<'de>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

/// The first key that the JSON object in `text` has twice.
pub fn repeated_key(text: &str) -> Option<String> {
    let Members(members) = serde_json::from_str(text).ok()?;
    let mut seen = BTreeSet::new();
    let mut keys = members.into_iter().map(|(key, _)| key);
    keys.find(|key| !seen.insert(key.clone()))
}

/// Hands the top-level value to `load`, unless the file is not JSON.
pub(crate) fn read<T>(
    loader: &Loader,
    source: &Arc<Source>,
    load: impl FnOnce(Node) -> Option<T>,
) -> Option<T> {
    let text = utf8(loader, source)?;
    // A raw value alone would let a broken escape pass.
    let parsed = serde_json::from_str::<serde_json::Value>(text)
        .and_then(|_| serde_json::from_str::<&RawValue>(text));
    match parsed {
        Ok(raw) => load(Node {
            loader,
            source,
            text: raw.get(),
            name: "the file",
        }),
        Err(error) => {
            let line = source.lines().nth(error.line().saturating_sub(1));
            let at = line.map_or(0, |line| line.start + error.column().saturating_sub(1));
            loader.error(&source.at(at..at + 1), format!("this is not JSON: {error}"));
            None
        }
    }
}

pub(crate) fn utf8<'a>(loader: &Loader, source: &'a Arc<Source>) -> Option<&'a str> {
    let report = |error: std::str::Utf8Error| {
        let at = error.valid_up_to();
        let message = format!("found {}", describe_character(&source.bytes[at..]));
        let error = Diagnostic::error(&source.at(at..at + 1), message);
        loader.report(error.help("save the file as UTF-8"));
    };
    str::from_utf8(&source.bytes).map_err(report).ok()
}

impl<'a> Node<'a> {
    pub(crate) fn location(self) -> Location {
        let start = self.text.as_ptr().addr() - self.source.bytes.as_ptr().addr();
        self.source.at(start..start + self.text.len())
    }

    pub(crate) fn name(self) -> &'a str {
        self.name
    }

    pub(crate) fn named(self, name: &'a str) -> Self {
        Self { name, ..self }
    }

    pub(crate) fn error(self, message: impl Into<String>) {
        self.loader.error(&self.location(), message);
    }

    pub(crate) fn is_null(self) -> bool {
        self.text == "null"
    }

    pub(crate) fn is_list(self) -> bool {
        self.text.starts_with('[')
    }

    pub(crate) fn is_string(self) -> bool {
        self.text.starts_with('"')
    }

    pub(crate) fn as_written(self) -> &'a str {
        self.text
    }

    pub(crate) fn string(self) -> Option<String> {
        self.expect(serde_json::from_str(self.text).ok(), "a string")
    }

    pub(crate) fn non_empty_string(self) -> Option<String> {
        let text = serde_json::from_str::<String>(self.text).ok();
        self.expect(
            text.filter(|text| !text.is_empty()),
            "a string that is not empty",
        )
    }

    pub(crate) fn boolean(self) -> Option<bool> {
        self.expect(self.text.parse().ok(), "true or false")
    }

    pub(crate) fn integer(self, range: RangeInclusive<i64>) -> Option<i64> {
        let wanted = match range.end() {
            &i64::MAX => format!("an integer of at least {}", range.start()),
            end => format!("an integer from {} to {end}", range.start()),
        };
        let number = self.text.parse().ok();
        self.expect(number.filter(|number| range.contains(number)), &wanted)
    }

    /// The one of `names` that the string is.
    pub(crate) fn one_of(self, names: &[&'static str]) -> Option<&'static str> {
        let word = self.string()?;
        let found = names.iter().copied().find(|name| *name == word);
        if found.is_none() {
            let message = format!("unknown value `{word}` for `{}`", self.name);
            let error = naming_lookalike(Diagnostic::error(&self.location(), message), &word);
            self.loader
                .report(error.choices(&word, names.iter().copied()));
        }
        found
    }

    pub(crate) fn choice<T: Copy>(self, choices: &[(&'static str, T)]) -> Option<T> {
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        let word = self.one_of(&names)?;
        let found = choices.iter().find(|(name, _)| *name == word);
        found.map(|(_, value)| *value)
    }

    pub(crate) fn list(self) -> Option<Vec<Self>> {
        let items: Vec<&RawValue> =
            self.expect(serde_json::from_str(self.text).ok(), "an array")?;
        let node = |raw: &'a RawValue| Self {
            text: raw.get(),
            ..self
        };
        Some(items.into_iter().map(node).collect())
    }

    pub(crate) fn strings(self) -> Vec<String> {
        let items = self.list().into_iter().flatten();
        items.filter_map(Self::string).collect()
    }

    pub(crate) fn object(self) -> Option<Object<'a>> {
        let Members(written) = self.expect(serde_json::from_str(self.text).ok(), "an object")?;
        let (mut members, mut repeats) = (BTreeMap::new(), BTreeMap::new());
        for (key, value) in written {
            if members.entry(key.clone()).or_insert(value).get() != value.get() {
                repeats.insert(key, value);
            }
        }
        Some(Object {
            node: self,
            members,
            repeats,
        })
    }

    pub(crate) fn expect<T>(self, value: Option<T>, wanted: &str) -> Option<T> {
        if value.is_none() {
            let first_line = self.text.lines().next().unwrap_or_default();
            let found: String = first_line.chars().take(QUOTED_CHARACTERS).collect();
            self.error(format!("`{}` must be {wanted}, not `{found}`", self.name));
        }
        value
    }
}

impl<'a> Object<'a> {
    /// `null` counts as absent.
    pub(crate) fn get(&self, key: &'a str) -> Option<Node<'a>> {
        let text = self.members.get(key)?.get();
        self.refuse_repeat(key);
        let node = Node {
            text,
            name: key,
            ..self.node
        };
        (!node.is_null()).then_some(node)
    }

    pub(crate) fn require(&self, key: &'a str) -> Option<Node<'a>> {
        let node = self.get(key);
        if node.is_none() {
            self.node.error(format!("`{key}` is missing here"));
        }
        node
    }

    pub(crate) fn boolean(&self, key: &'a str, default: bool) -> bool {
        self.get(key).and_then(Node::boolean).unwrap_or(default)
    }

    /// Empty if it is absent.
    pub(crate) fn string(&self, key: &'a str) -> String {
        self.get(key).and_then(Node::string).unwrap_or_default()
    }

    pub(crate) fn plain_names(&self, key: &'a str, severity: Severity) -> Vec<String> {
        let list = self.get(key);
        list.map_or_else(Vec::new, |list| list.plain_names(severity))
    }

    /// For an object whose keys are the admin's own names.
    pub(crate) fn members(&self) -> impl Iterator<Item = (&str, Node<'_>)> {
        self.repeats.keys().for_each(|key| self.refuse_repeat(key));
        self.members_other_than(&[])
    }

    pub(crate) fn members_other_than(
        &self,
        known: &[&str],
    ) -> impl Iterator<Item = (&str, Node<'_>)> {
        let others = self.members.iter();
        let others = others.filter(|(key, _)| !known.contains(&key.as_str()));
        others.map(|(key, raw)| {
            let node = Node {
                text: raw.get(),
                name: key,
                ..self.node
            };
            (key.as_str(), node)
        })
    }

    pub(crate) fn refuse_other_keys(&self, known: &[&str]) {
        for (key, node) in self.members_other_than(known) {
            let error = node.unknown_key().choices(key, known.iter().copied());
            node.loader.report(error);
        }
    }

    /// For a format that lets other keys pass. Those that `is_expected` holds for get no warning.
    pub(crate) fn lint_other_keys(&self, known: &[&str], is_expected: impl Fn(&str) -> bool) {
        for (key, node) in self.members_other_than(known) {
            if !is_expected(key) {
                node.lint_key(near_miss(key, known));
            }
        }
    }

    fn refuse_repeat(&self, key: &str) {
        if let Some(later) = self.repeats.get(key) {
            let node = Node {
                text: later.get(),
                ..self.node
            };
            node.error(format!("`{key}` is given twice, with different values"));
        }
    }
}

/// Lints.
impl Node<'_> {
    pub(crate) fn report(self, severity: Severity, lint: &'static str, message: String) {
        lint::report(self.loader, &self.location(), severity, lint, message);
    }

    /// Reports a look-alike character in `text`, which is this value or a part of it, and says
    /// whether there is one.
    pub(crate) fn report_lookalike(self, text: &str, severity: Severity) -> bool {
        let Some(found) = Lookalike::find(text) else {
            return false;
        };
        let message = format!("`{}` has {found}", self.name());
        let location = found.narrow(&self.location());
        lint::report(self.loader, &location, severity, Lookalike::LINT, message);
        true
    }

    /// A string that is compared with a name as it stands.
    pub(crate) fn plain_name(self, severity: Severity) -> Option<String> {
        let name = self.string()?;
        // A directory may well spell a group so, and a name has no other way to say it.
        let is_punctuation = Lookalike::find(&name).is_some_and(|found| found.is_punctuation());
        let if_lookalike = if is_punctuation {
            Severity::Warning
        } else {
            severity
        };
        if !self.report_lookalike(&name, if_lookalike)
            && let Some(fault) = problem_in_name(&name)
        {
            let message = format!("`{name}` in `{}` {fault}", self.name());
            self.report(severity, NEVER_MATCHES, message);
        }
        Some(name)
    }

    pub(crate) fn plain_names(self, severity: Severity) -> Vec<String> {
        let items = self.list().into_iter().flatten();
        items.filter_map(|item| item.plain_name(severity)).collect()
    }

    /// Reports this member's key: as an error if it was `meant` to be a known one.
    pub(crate) fn lint_key(self, meant: Option<&str>) {
        if meant.is_some() {
            self.loader.report(self.unknown_key().suggestion(meant));
        } else {
            let message = format!("the key `{}` is unknown, and is ignored", self.name);
            self.report(Severity::Warning, IGNORED, message);
        }
    }

    fn unknown_key(self) -> Diagnostic {
        let error = Diagnostic::error(&self.location(), format!("unknown key `{}`", self.name));
        naming_lookalike(error, self.name)
    }
}

/// Without this, the message would refuse a word that looks right.
fn naming_lookalike(error: Diagnostic, word: &str) -> Diagnostic {
    match Lookalike::find(word) {
        Some(found) => error.help(format!("it has {found}")),
        None => error,
    }
}
