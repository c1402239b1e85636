//! Reads radiusd.conf and all that it includes.

mod includes;
mod nodes;
mod references;
mod scanner;
mod statement;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use radgate_source::{Diagnostic, Includes, Loader, Location, Place, Source};

use self::nodes::{NodeId, Nodes, ROOT};
use self::references::Resolver;
use self::scanner::Scanner;
use self::statement::Statement;
use crate::Origin;
use crate::findings::Findings;
use crate::origin::looks_like_version_2;
use crate::tree::Block;

pub const MAIN_FILE: &str = "radiusd.conf";
/// Of blocks, and of references that lead to references.
const MAX_DEPTH: usize = 64;
/// Settings and blocks, with those that includes, templates and references repeat.
const MAX_ITEMS: usize = 2_000_000;

pub struct Parsed {
    pub root: Block,
    pub origin: Origin,
    pub variables: Vec<Variable>,
}

/// One use of `$ENV{...}`.
pub struct Variable {
    pub name: String,
    pub is_set: bool,
    pub place: Place,
}

struct Mistake {
    location: Location,
    message: String,
}

struct Parser<'a> {
    loader: &'a Loader,
    findings: &'a Findings,
    nodes: Nodes,
}

/// Reads the loader's directory. The errors are those that FreeRADIUS would not start with.
pub fn read(loader: &Loader, findings: &Findings) -> Result<Parsed, Vec<Diagnostic>> {
    let source = loader.read(Path::new(MAIN_FILE)).map_err(|cause| {
        let path = loader.root().join(MAIN_FILE);
        let error = Diagnostic::without_place(format!("cannot read {}: {cause}", path.display()));
        vec![error.help("name FreeRADIUS's directory, such as /etc/freeradius/3.0 or /etc/raddb")]
    })?;
    let mut parser = Parser {
        loader,
        findings,
        nodes: Nodes::new(source.at(0..0)),
    };
    parser.file(&mut Includes::default(), &source, ROOT);
    if loader.error_count() == 0 {
        match parser.finish() {
            Ok(parsed) => return Ok(parsed),
            Err(mistake) => loader.error(&mistake.location, mistake.message),
        }
    }
    Err(loader.take_diagnostics())
}

impl Parser<'_> {
    fn file(&mut self, includes: &mut Includes, source: &Arc<Source>, outer: NodeId) {
        if let Err(mistake) = self.statements(includes, source, outer) {
            self.loader.error(&mistake.location, mistake.message);
        }
    }

    fn statements(
        &mut self,
        includes: &mut Includes,
        source: &Arc<Source>,
        outer: NodeId,
    ) -> Result<(), Mistake> {
        let mut scanner = Scanner::new(source);
        let mut current = outer;
        while let Some((statement, location)) = statement::next(&mut scanner)? {
            match statement {
                Statement::Setting(head) => drop(self.nodes.add(current, head, false, location)?),
                Statement::Open(head) => current = self.nodes.add(current, head, true, location)?,
                Statement::Close if current == outer => {
                    return Err(Mistake::new(&location, "this `}` closes nothing"));
                }
                Statement::Close => current = self.nodes[current].parent,
                Statement::Template(name) => self.nodes.set_template(current, name, location),
                Statement::Include { path, is_optional } => {
                    self.include(includes, current, &path, is_optional, &location)?;
                }
            }
            // What a broken file left out would only cause more errors.
            if self.loader.error_count() > 0 {
                return Ok(());
            }
        }
        if current != outer {
            let location = &self.nodes[current].location;
            return Err(Mistake::new(location, "this block is never closed"));
        }
        Ok(())
    }

    fn resolver(&self) -> Resolver<'_> {
        Resolver::new(&self.nodes, self.loader.root())
    }

    fn origin(&self) -> Origin {
        Origin {
            directory: self.loader.root().to_owned(),
            is_version_2: false,
            doubles_backslashes: false,
            configured: self.resolver().configured_directories(),
        }
    }

    fn finish(&self) -> Result<Parsed, Mistake> {
        let root = self.resolver().into_tree()?;
        let is_version_2 = looks_like_version_2(self.loader.root(), &root);
        let origin = Origin {
            is_version_2,
            doubles_backslashes: is_version_2 || root.switch(&["correct_escapes"]) == Some(false),
            ..self.origin()
        };
        Ok(Parsed {
            root,
            origin,
            variables: self.nodes.variables.take(),
        })
    }
}

impl Mistake {
    fn new(location: &Location, message: impl Into<String>) -> Self {
        Self {
            location: location.clone(),
            message: message.into(),
        }
    }
}
