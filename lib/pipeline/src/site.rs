use std::sync::Arc;

use crate::trace::Step;
use crate::{Build, Code, Context, ModuleId, Outcome, Request, Section};
use radgate_source::{Location, Setting, Table};

/// `[sections]`, or one of the `[sites]`: a list of entries for each section.
pub struct Site {
    pub name: Arc<str>,
    /// Whether a stored password is checked although nothing chose or listed its module.
    pub(crate) authenticates_implicitly: bool,
    /// Whether a login gets silence in place of a reject when a backend is down.
    pub(crate) discards_on_outage: bool,
    sections: [Vec<Entry>; Section::ALL.len()],
}

/// The position of a site in its [`crate::Pipeline`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SiteId(pub(crate) usize);

/// A module or a group of them, with what its codes are replaced by.
pub struct Entry {
    target: Target,
    overrides: Vec<(Code, Override)>,
}

enum Target {
    Module(ModuleId),
    Group(Grouping, Vec<Entry>),
}

#[derive(Clone, Copy, PartialEq)]
enum Grouping {
    /// In order, until one does not fail.
    Redundant,
    /// One, picked at random.
    LoadBalance,
    /// From a random start, until one does not fail.
    RedundantLoadBalance,
}

#[derive(Clone, Copy)]
enum Override {
    Replace(Code),
    /// Keep the code and end the section.
    Return,
}

/// What an entry or a section ended with.
#[derive(Clone, Copy)]
pub(crate) struct Ending {
    pub(crate) code: Code,
    /// The module that ran last.
    pub(crate) module: Option<ModuleId>,
    returns: bool,
}

/// A module named in a section.
pub(crate) struct Listing {
    pub(crate) module: ModuleId,
    pub(crate) section: Section,
    pub(crate) location: Location,
}

const GROUPINGS: [(&str, Grouping); 3] = [
    ("redundant", Grouping::Redundant),
    ("load-balance", Grouping::LoadBalance),
    ("redundant-load-balance", Grouping::RedundantLoadBalance),
];

impl Site {
    pub(crate) fn load(
        name: &str,
        table: &Table,
        build: &Build,
        listed: &mut Vec<Listing>,
    ) -> Self {
        let sections = Section::ALL.map(|section| {
            let entries = table.list(section.name()).into_iter();
            entries
                .filter_map(|entry| Entry::load(entry, section, build, listed))
                .collect()
        });
        let authenticates_implicitly = table.boolean("implicit_authentication", true);
        let answers = [("reject", false), ("discard", true)];
        let discards_on_outage = table.choice("when_backend_down", &answers);
        table.finish();
        Self {
            name: name.into(),
            authenticates_implicitly,
            discards_on_outage,
            sections,
        }
    }

    #[inline]
    pub fn entries(&self, section: Section) -> &[Entry] {
        &self.sections[section as usize]
    }
}

impl Entry {
    /// A module with no overrides.
    pub fn module(id: ModuleId) -> Self {
        Self {
            target: Target::Module(id),
            overrides: Vec::new(),
        }
    }

    fn load(
        setting: Setting,
        section: Section,
        build: &Build,
        listed: &mut Vec<Listing>,
    ) -> Option<Self> {
        if !setting.is_table() {
            let location = setting.location();
            let module = build.module(setting.string()?, &location)?;
            listed.push(Listing {
                module,
                section,
                location,
            });
            return Some(Self::module(module));
        }
        let table = setting.table()?;
        let module = table.get("module");
        let groups: Vec<_> = GROUPINGS
            .iter()
            .filter_map(|(key, grouping)| Some((*grouping, table.get(key)?)))
            .collect();
        let overrides = load_overrides(&table);
        table.finish();
        let target = match (module, &groups[..]) {
            (Some(name), []) if !name.is_table() => {
                Self::load(name, section, build, listed)?.target
            }
            (None, [(grouping, members)]) => {
                let settings = members.list()?;
                if settings.is_empty() {
                    members.error(format!("`{}` needs at least one module", members.key()));
                }
                let load = |member| Self::load(member, section, build, listed);
                Target::Group(*grouping, settings.into_iter().filter_map(load).collect())
            }
            _ => {
                setting.error("an entry needs one of `module`, `redundant` and `load-balance`");
                return None;
            }
        };
        Some(Self { target, overrides })
    }

    /// Whether the entry is, or holds, a module for which `wanted` is true.
    pub(crate) fn has_module(&self, wanted: &impl Fn(ModuleId) -> bool) -> bool {
        match &self.target {
            Target::Module(id) => wanted(*id),
            Target::Group(_, members) => members.iter().any(|member| member.has_module(wanted)),
        }
    }

    fn apply_overrides(&self, mut ending: Ending, request: &mut Request) -> Ending {
        let code = ending.code;
        match self.overrides.iter().find(|(from, _)| *from == code) {
            Some((_, Override::Replace(replacement))) => {
                request.trace(None, || {
                    Step::Note(format!("{code} counts as {replacement}"))
                });
                if request.cause.is_none() {
                    request.set_cause(format!("its {code} counts as {replacement}"));
                }
                ending.code = *replacement;
            }
            Some((_, Override::Return)) => ending.returns = true,
            None => {}
        }
        ending
    }
}

fn load_overrides(table: &Table) -> Vec<(Code, Override)> {
    let mut choices = Vec::from(Code::ALL.map(|code| (code.name(), Override::Replace(code))));
    choices.push(("return", Override::Return));
    Code::ALL
        .into_iter()
        .filter_map(|code| Some((code, table.get(code.name())?.choice(&choices)?)))
        .collect()
}

impl<'a> Context<'a> {
    /// Runs entries as a section does: until one gives a stop code. Otherwise the result is the
    /// best of their codes.
    pub fn run_list(self, entries: &'a [Entry], request: &'a mut Request) -> Outcome<'a> {
        Outcome::wait(async move { self.run_entries(entries, request).await.code })
    }

    pub(crate) async fn run_entries(self, entries: &[Entry], request: &mut Request) -> Ending {
        let mut best: Option<Ending> = None;
        for entry in entries {
            let ending = match &entry.target {
                Target::Module(id) => Ending {
                    code: self.run_module(*id, request).await,
                    module: Some(*id),
                    returns: false,
                },
                Target::Group(grouping, members) => {
                    self.run_group(*grouping, members, request).await
                }
            };
            let ending = entry.apply_overrides(ending, request);
            if self.section.ends_on(ending.code) || ending.returns {
                return ending;
            }
            if best.is_none_or(|best| ending.code >= best.code) {
                best = Some(ending);
            }
            if request.ends_section {
                break;
            }
        }
        best.unwrap_or(Ending::NOTHING)
    }

    /// Boxed, because groups nest.
    fn run_group(
        self,
        grouping: Grouping,
        members: &'a [Entry],
        request: &'a mut Request,
    ) -> crate::BoxFuture<'a, Ending> {
        Box::pin(async move {
            let start = match grouping {
                Grouping::Redundant => 0,
                _ => rand::random_range(0..members.len().max(1)),
            };
            let mut ending = Ending::NOTHING;
            for member in members.iter().cycle().skip(start).take(members.len()) {
                ending = self
                    .run_entries(std::slice::from_ref(member), request)
                    .await;
                if ending.code != Code::Fail || grouping == Grouping::LoadBalance {
                    break;
                }
            }
            ending
        })
    }
}

impl Ending {
    pub(crate) const NOTHING: Self = Self {
        code: Code::Noop,
        module: None,
        returns: false,
    };
}
