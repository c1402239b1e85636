//! The two configurations of a replay, and the settings in which they differ.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use jiff::Timestamp;
use radgate_radius::AttributeId;
use radgate_source::{Diagnostic, Loader, Place, Source};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::config::{Config, MAIN_FILE};
use crate::engine::dry_run;
use crate::engine::dry_run::HomeAnswer;
use crate::tools::backends::add_stored_clients;

/// The configuration that is live, and the one that is to replace it.
pub struct Comparison {
    /// Otherwise the replies in the traffic stand for the old side, and `old` is a copy of `new`.
    pub(super) has_old: bool,
    pub(super) old: Config,
    pub(super) new: Config,
    pub(super) settings: ChangedSettings,
}

/// What is assumed where the traffic does not say.
#[derive(Default)]
pub struct Options {
    pub(crate) time: Option<Timestamp>,
    pub(crate) client: Option<String>,
    pub(crate) home: HomeAnswer,
    pub(crate) trust_password: bool,
    pub(crate) trace_all: bool,
    /// The attributes that are not compared.
    pub(crate) ignored: Vec<AttributeId>,
    pub(crate) lists_requests: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Side {
    New,
    Old,
}

/// Why the two configurations treat a request differently.
#[derive(Clone)]
pub(super) struct Cause {
    pub(super) origin: Origin,
    /// What happens there, for one of the requests.
    pub(super) text: String,
}

#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Origin {
    Line {
        side: Side,
        file: Arc<str>,
        line: u32,
    },
    /// It has no line, and is told from other causes by these words.
    Kind(String),
    /// No line could be found.
    Unknown,
}

impl Origin {
    pub(super) fn at(side: Side, place: &Place) -> Self {
        Self::Line {
            side,
            file: place.file.clone(),
            line: place.line,
        }
    }
}

impl Comparison {
    /// The error holds the directory that does not load, and why.
    pub fn load<'p>(old: &'p Path, new: &'p Path) -> Result<Self, (&'p Path, Vec<Diagnostic>)> {
        Ok(Self {
            has_old: true,
            old: load(old)?,
            new: load(new)?,
            settings: ChangedSettings::between(old, new),
        })
    }

    /// For a capture that holds the old server's replies.
    pub fn with_replies(new: &Path) -> Result<Self, (&Path, Vec<Diagnostic>)> {
        let new = load(new)?;
        Ok(Self {
            has_old: false,
            old: new.clone(),
            new,
            settings: ChangedSettings::default(),
        })
    }

    pub(crate) fn new_config(&self) -> &Config {
        &self.new
    }

    pub(crate) fn old(&self) -> &Config {
        &self.old
    }

    pub(super) fn config(&self, side: Side) -> &Config {
        match side {
            Side::Old => &self.old,
            Side::New => &self.new,
        }
    }
}

fn load(directory: &Path) -> Result<Config, (&Path, Vec<Diagnostic>)> {
    let loaded = dry_run::load_for_dry_run(directory);
    let mut config = loaded.config.ok_or((directory, loaded.diagnostics))?;
    match add_stored_clients(&mut config) {
        Ok(()) => Ok(config),
        Err(error) => Err((
            directory,
            vec![Diagnostic::without_place(error.to_string())],
        )),
    }
}

impl Side {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Old => "old",
            Self::New => "new",
        }
    }
}

/// The keys that lead to a value.
type KeyPath = Vec<String>;

/// The keys in which two `radiusd.toml` files differ. Their values are never shown.
#[derive(Default)]
pub(super) struct ChangedSettings {
    changed: BTreeMap<KeyPath, Cause>,
    new: BTreeMap<KeyPath, Leaf>,
}

struct Leaf {
    line: u32,
    /// Spelled alike however the file spells it. A table has none.
    value: String,
}

impl ChangedSettings {
    fn between(old: &Path, new: &Path) -> Self {
        let (old, new) = (leaves_of(old), leaves_of(new));
        let mut changed = BTreeMap::new();
        for (path, leaf) in &new {
            let verb = match old.get(path) {
                None => "is new",
                Some(before) if before.value != leaf.value => "has changed",
                Some(_) => continue,
            };
            changed.insert(path.clone(), cause(Side::New, path, leaf, verb));
        }
        for (path, leaf) in old.iter().filter(|(path, _)| !new.contains_key(*path)) {
            changed.insert(path.clone(), cause(Side::Old, path, leaf, "is gone"));
        }
        Self { changed, new }
    }

    /// The first change at or below these keys.
    pub(super) fn under(&self, keys: &[&str]) -> Option<Cause> {
        let prefix: KeyPath = keys.iter().map(ToString::to_string).collect();
        let (path, cause) = self.changed.range(prefix.clone()..).next()?;
        path.starts_with(&prefix).then(|| cause.clone())
    }

    pub(super) fn of_section(&self, name: &str) -> Option<Cause> {
        self.under(&["sections", name]).or_else(|| {
            self.find(
                |path| matches!(path, [table, _, section] if table == "sites" && section == name),
            )
        })
    }

    /// The first change of a kind that may reach any request.
    pub(super) fn first_of_any_request(&self) -> Option<Cause> {
        let mut tables = ["sections", "sites", "listen"].into_iter();
        tables
            .find_map(|table| self.under(&[table]))
            .or_else(|| self.under(&["server", "max_proxy_hops"]))
            .or_else(|| self.under(&["server", "dictionaries"]))
    }

    pub(super) fn secret_of(&self, client: &str) -> Option<Cause> {
        let path = ["clients", client, "secret"].map(String::from).to_vec();
        Some(cause(Side::New, &path, self.new.get(&path)?, "has changed"))
    }

    fn find(&self, wanted: impl Fn(&[String]) -> bool) -> Option<Cause> {
        let mut changed = self.changed.iter();
        changed
            .find(|(path, _)| wanted(path))
            .map(|(_, cause)| cause.clone())
    }
}

fn cause(side: Side, path: &[String], leaf: &Leaf, verb: &str) -> Cause {
    Cause {
        origin: Origin::Line {
            side,
            file: MAIN_FILE.into(),
            line: leaf.line,
        },
        text: format!("{} {verb}", path.join(".")),
    }
}

/// The file has just been loaded. Should it be unreadable now, causes go without its lines.
fn leaves_of(directory: &Path) -> BTreeMap<KeyPath, Leaf> {
    let mut leaves = BTreeMap::new();
    if let Ok(source) = Loader::new(directory).read(Path::new(MAIN_FILE))
        && let Ok(root) = DeTable::parse(&as_text(&source.bytes))
    {
        collect(root.get_ref(), &[], &source, &mut leaves);
    }
    leaves
}

/// Comments may hold any bytes. Replacing those one for one keeps the offsets.
fn as_text(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|_| '?'));
    }
    text
}

fn collect(
    table: &DeTable,
    above: &[String],
    source: &Source,
    leaves: &mut BTreeMap<KeyPath, Leaf>,
) {
    for (key, value) in table {
        let path = [above, &[key.get_ref().to_string()]].concat();
        add(value, path, key.span().start, source, leaves);
    }
}

fn add(
    value: &Spanned<DeValue>,
    path: KeyPath,
    offset: usize,
    source: &Source,
    leaves: &mut BTreeMap<KeyPath, Leaf>,
) {
    let value = match value.get_ref() {
        DeValue::Table(table) => {
            collect(table, &path, source, leaves);
            String::new()
        }
        DeValue::Array(items)
            if items.iter().all(|item| item.get_ref().is_table()) && !items.is_empty() =>
        {
            for (index, item) in items.iter().enumerate() {
                let path = [&path[..], &[(index + 1).to_string()]].concat();
                add(item, path, item.span().start, source, leaves);
            }
            String::new()
        }
        other => spelled(other),
    };
    leaves.insert(
        path,
        Leaf {
            line: source.place(offset).line,
            value,
        },
    );
}

fn spelled(value: &DeValue) -> String {
    match value {
        DeValue::Array(items) => {
            let items: Vec<_> = items.iter().map(|item| spelled(item.get_ref())).collect();
            format!("[{}]", items.join(","))
        }
        DeValue::Table(table) => {
            let entries = table
                .iter()
                .map(|(key, value)| format!("{}={}", key.get_ref(), spelled(value.get_ref())));
            format!("{{{}}}", entries.collect::<Vec<_>>().join(","))
        }
        scalar => format!("{scalar:?}"),
    }
}
