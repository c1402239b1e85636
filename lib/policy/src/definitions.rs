//! Gathers the policies of one instance from its file and the files that it includes.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashMap;
use radgate_pipeline::Build;
use radgate_radius::text::unescape;
use radgate_source::{Diagnostic, Includes, Loader, Location, Source, Table};

use crate::lexer::Token;
use crate::parser::parse_file;
use crate::syntax::{Declaration, Statement};

#[derive(Default)]
pub(crate) struct Definitions {
    pub(crate) all: Vec<Definition>,
    by_name: HashMap<Arc<str>, usize>,
}

pub(crate) struct Definition {
    pub(crate) name: Arc<str>,
    pub(crate) location: Location,
    pub(crate) is_group: bool,
    pub(crate) body: Vec<Statement>,
}

impl Definitions {
    /// `None` if not even the first file can be read.
    pub(crate) fn read(path: &Path, named_at: &Location, build: &Build) -> Option<Self> {
        let mut definitions = None;
        Includes::default().read(build.loader, path, named_at, |includes, source| {
            definitions
                .insert(Self::default())
                .add_file(includes, source, build);
        });
        definitions
    }

    pub(crate) fn find(&self, name: &str) -> Option<usize> {
        self.by_name.get(name).copied()
    }

    fn add_file(&mut self, includes: &mut Includes, source: &Arc<Source>, build: &Build) {
        for declaration in parse_file(source, build.loader) {
            match declaration {
                Declaration::Policy {
                    name,
                    is_group,
                    body,
                } => self.add(source.at(name.span), is_group, body, build),
                Declaration::Include(path) => {
                    follow(includes, source, &path, build.loader, |includes, source| {
                        self.add_file(includes, source, build);
                    });
                }
            }
        }
    }

    /// A policy that cannot have its name is still kept, so that its other mistakes are found.
    fn add(&mut self, location: Location, is_group: bool, body: Vec<Statement>, build: &Build) {
        let name: Arc<str> = String::from_utf8_lossy(location.bytes()).into();
        // Some vendors' names are everyday words, and a release may bring more of them.
        let attribute = build.dictionary.defined(&name);
        if attribute.is_some_and(|attribute| attribute.id.vendor() == 0) {
            let message = format!("a policy cannot be named `{name}`, which is an attribute");
            build.loader.error(&location, message);
        }
        match self.find(&name) {
            Some(first) => {
                let error =
                    Diagnostic::error(&location, format!("the policy `{name}` is defined twice"));
                let first = self.all[first].location.place();
                build
                    .loader
                    .report(error.help(format!("the first definition is at {first}")));
            }
            None => {
                self.by_name.insert(name.clone(), self.all.len());
            }
        }
        self.all.push(Definition {
            name,
            location,
            is_group,
            body,
        });
    }
}

/// The file that an instance's table names, and the place to report if it cannot be read.
pub fn first_file(table: &Table) -> (PathBuf, Location) {
    table.path("filename", "policy.txt")
}

/// Every policy file of the instance with this table. Includes that cannot be followed are reported
/// to the loader, but syntax errors are not.
pub fn files_of(table: &Table, loader: &Loader) -> Vec<PathBuf> {
    fn gather(
        includes: &mut Includes,
        source: &Arc<Source>,
        loader: &Loader,
        paths: &mut Vec<PathBuf>,
    ) {
        paths.push(source.path.clone());
        for declaration in parse_file(source, &Loader::new(loader.root())) {
            if let Declaration::Include(path) = declaration {
                follow(includes, source, &path, loader, |includes, source| {
                    gather(includes, source, loader, paths);
                });
            }
        }
    }
    let (path, named_at) = first_file(table);
    let mut paths = Vec::new();
    Includes::default().read(loader, &path, &named_at, |includes, source| {
        gather(includes, source, loader, &mut paths);
    });
    paths
}

/// Reads each file that the string of an `include` stands for.
fn follow(
    includes: &mut Includes,
    source: &Arc<Source>,
    string: &Token,
    loader: &Loader,
    mut take: impl FnMut(&mut Includes, &Arc<Source>),
) {
    let name = unescape(string.written(source));
    let named_at = &source.at(string.span.clone());
    for path in Includes::resolve(loader, &name, named_at) {
        includes.read(loader, &path, named_at, &mut take);
    }
}
