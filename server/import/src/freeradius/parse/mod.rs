//! Reads radiusd.conf and all that it includes.

mod error;
mod references;
mod scanner;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use radgate_source::{Diagnostic, Includes, Loader, Location, ReadError, Source};

use self::error::{ErrorKind, ParseError};
pub use self::references::EnvVariable;
use self::references::{NodeId, Nodes, ROOT, Resolver, Scope};
use self::scanner::{Scanner, Statement, next_statement};
use super::raddb::{Raddb, looks_like_version_2};
use super::tree::{Block, Value};
use crate::findings::{Findings, Impact};

pub const MAIN_FILE: &str = "radiusd.conf";

const PACKAGE_LEFTOVERS: [&str; 5] = [
    ".dpkg-old",
    ".dpkg-new",
    ".dpkg-dist",
    ".rpmsave",
    ".rpmnew",
];

pub struct Parsed {
    pub root: Block,
    pub raddb: Raddb,
    pub variables: Vec<EnvVariable>,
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
            Err(error) => loader.error(&error.location, error.kind.to_string()),
        }
    }
    Err(loader.take_diagnostics())
}

impl Parser<'_> {
    fn file(&mut self, includes: &mut Includes, source: &Arc<Source>, outer: NodeId) {
        if let Err(error) = self.statements(includes, source, outer) {
            self.loader.error(&error.location, error.kind.to_string());
        }
    }

    fn statements(
        &mut self,
        includes: &mut Includes,
        source: &Arc<Source>,
        outer: NodeId,
    ) -> Result<(), ParseError> {
        let mut scanner = Scanner::new(source);
        let mut current = outer;
        while let Some((statement, location)) = next_statement(&mut scanner)? {
            match statement {
                Statement::Setting(head) => drop(self.nodes.add(current, head, false, location)?),
                Statement::Open(head) => current = self.nodes.add(current, head, true, location)?,
                Statement::Close if current == outer => {
                    return Err(ParseError::new(&location, ErrorKind::UnmatchedBrace));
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
            return Err(ParseError::new(location, ErrorKind::UnclosedBlock));
        }
        Ok(())
    }

    fn resolver(&self) -> Resolver<'_> {
        Resolver::new(&self.nodes, self.loader.root())
    }

    fn raddb(&self) -> Raddb {
        Raddb {
            directory: self.loader.root().to_owned(),
            is_version_2: false,
            doubles_backslashes: false,
            configured: self.resolver().configured_directories(),
        }
    }

    fn finish(&self) -> Result<Parsed, ParseError> {
        let root = self.resolver().into_tree()?;
        let is_version_2 = looks_like_version_2(self.loader.root(), &root);
        let raddb = Raddb {
            is_version_2,
            doubles_backslashes: is_version_2 || root.boolean(&["correct_escapes"]) == Some(false),
            ..self.raddb()
        };
        Ok(Parsed {
            root,
            raddb,
            variables: self.nodes.variables.take(),
        })
    }

    /// `$INCLUDE` and `$-INCLUDE`.
    fn include(
        &mut self,
        includes: &mut Includes,
        block: NodeId,
        written: &Value,
        is_optional: bool,
        location: &Location,
    ) -> Result<(), ParseError> {
        let scope = Scope {
            block,
            referrer: NodeId::MAX,
            location,
        };
        let written = self.resolver().expand(written, scope)?.value.text();
        let (loader, raddb) = (self.loader, self.raddb());
        let beside = location.source.path.parent().unwrap_or(loader.root());
        let path = raddb.locate_path(&beside.join(&written));
        // The loader knows what is within reach, and a directory is the one thing that it cannot
        // read.
        let paths = match loader.read_binary(&path) {
            Err(ReadError::Missing) if is_optional => Vec::new(),
            Err(ReadError::NotAFile) if written.ends_with('/') => self.files_in(&path, location)?,
            _ => vec![path],
        };
        for path in paths {
            includes.read(
                loader,
                &raddb.locate_path(&path),
                location,
                |includes, source| {
                    self.file(includes, source, block);
                },
            );
        }
        Ok(())
    }

    /// FreeRADIUS takes them in the order that the file system gives, and we in that of their
    /// names.
    fn files_in(&self, directory: &Path, location: &Location) -> Result<Vec<PathBuf>, ParseError> {
        let listing = fs::read_dir(directory)
            .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let mut paths: Vec<_> = listing.map_err(|cause| {
            let name = self.loader.name_of(directory).to_string();
            ParseError::new(location, ErrorKind::UnreadableDirectory { name, cause })
        })?;
        paths.sort();
        paths.retain(|path| !path.is_dir() && self.is_read_by_freeradius(path, location));
        Ok(paths)
    }

    fn is_read_by_freeradius(&self, path: &Path, location: &Location) -> bool {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "._-".contains(letter);
        let (impact, reason, instead) = if name.starts_with('.') {
            return false;
        } else if !name.chars().all(is_plain) {
            let reason = "FreeRADIUS reads no file with such a name";
            (Impact::NotNeeded, reason, "")
        } else if PACKAGE_LEFTOVERS.iter().any(|end| name.ends_with(end)) {
            let reason = "a package manager left it, but FreeRADIUS may have been reading it";
            let instead = "if `radiusd -XC` lists it, rename it and import again";
            (Impact::Blocking, reason, instead)
        } else {
            return true;
        };
        let what = format!("`{}` is not read: {reason}", self.loader.name_of(path));
        self.findings.add(impact, &location.place(), what, instead);
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::freeradius::tree::Item;

    /// The tree on one line, or the first error.
    fn outline(files: &[(&str, &str)]) -> String {
        let directory = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = directory.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        match read(&Loader::new(directory.path()), &Findings::default()) {
            Ok(parsed) => items_of(&parsed.root),
            Err(errors) => errors[0].to_string(),
        }
    }

    fn items_of(block: &Block) -> String {
        let shown = block.items.iter().map(|item| match item {
            Item::Setting(it) => format!("{}{}{}", it.name, it.operator, it.text()),
            Item::Block(it) if it.argument.is_none() => format!("{}<{}>", it.name, items_of(it)),
            Item::Block(it) => format!("{} {}<{}>", it.name, it.label(), items_of(it)),
        });
        shown.collect::<Vec<_>>().join("|")
    }

    #[track_caller]
    fn assert_reads(text: &str, expected: &str) {
        assert_eq!(outline(&[(MAIN_FILE, text)]), expected);
    }

    #[test]
    fn values_end_where_freeradius_ends_them() {
        assert_reads(
            "a = x#y\nb = x{y} # z\nc =\nd='#', e:=\"\\\"\"",
            "a=x#y|b=x{y}|c=|d=#|e:=\"",
        );
        assert_reads(
            "# comment \\\na = \"x\\\n  y\"\nb = \"\\\n  x \\\n  y\"",
            "a=x  y|b=x y",
        );
        assert_reads(
            "u {&reply: += &control:\n-sql }",
            "u<&reply:+=&control:|-sql>",
        );
        assert_reads(
            "realm ~^a{2}$ {\n}\nclient ::1{}",
            "realm ~^a{2}$<>|client ::1<>",
        );
    }

    #[test]
    fn conditions_may_hold_braces_and_hashes() {
        assert_reads(
            "if(A =~ /^#{2}\\/['(]$/i && \"%{B} #\" == '{') { # c\nok\n} else if (C || # d\nD) {}",
            "if (A =~ /^#{2}\\/['(]$/i && \"%{B} #\" == '{')<ok>|elsif (C || D)<>",
        );
    }

    #[test]
    fn references_are_relative_and_may_come_early() {
        assert_reads(
            "v = 1\ns i.j {\nv = ${v}${late}\nt {\nw = ${..v}-${..:name}-${..:instance}\n}\n}\n\
             late = 2\nx = \"${s[i.j].t.w}\"\ny = '${v}'\nz = ${s.t}",
            "v=1|s i.j<v=12|t<w=12-s-i.j>>|late=2|x=12-s-i.j|y=${v}|z<w=12-s-i.j>",
        );
        assert_reads("a = 'x\\n\"'\nb = \"${a}\"", "a=x\\n\"|b=x\\n\"");
    }

    #[test]
    fn a_template_fills_in_what_a_block_lacks() {
        assert_reads(
            "templates {\nt {\na = 1\nb = 2\n}\n}\nh {\n$template t\nb = 3\n}",
            "templates<t<a=1|b=2>>|h<b=3|a=1>",
        );
    }

    #[test]
    fn includes_stay_in_a_copy_and_follow_the_rules_on_names() {
        let main = "raddbdir = /old\nm {\n$INCLUDE ${raddbdir}/d/\n}\n$-INCLUDE none";
        let files = [
            (MAIN_FILE, main),
            ("d/b.bak", "b"),
            ("d/a", "$INCLUDE sub/c"),
            ("d/a~", "no"),
            ("d/.a", "no"),
            ("d/sub/c", "c"),
        ];
        assert_eq!(outline(&files), "raddbdir=/old|m<c|b>");
    }

    #[test]
    fn errors_and_limits_name_their_line() {
        let doubling: String = (1..40)
            .map(|n| format!("v{n} = ${{v{0}}}${{v{0}}}\n", n - 1))
            .collect();
        for (text, line, cause) in [
            ("\na {\nb = 1", 2, "never closed"),
            ("a\n}", 2, "closes nothing"),
            ("a = \\\n\"x", 2, "not closed"),
            ("a = x y", 1, "needs quotes"),
            ("a b\n{\n}", 1, "expected `{`"),
            ("if (a {\n}", 1, "brackets"),
            ("\na = ${b}", 2, "names no setting"),
            ("a = ${b}\nb = ${a}", 1, "cycle"),
            ("a {\nb = ${a}\n}", 2, "nest deeper"),
            ("templates {\nt {\n$template t\n}\n}", 3, "nest deeper"),
            ("$INCLUDE none", 1, "no such file"),
            ("$INCLUDE radiusd.conf", 1, "cycle"),
            (&"a {\n".repeat(100), 65, "limit of 64"),
            (&format!("v0 = x\n{doubling}"), 27, "limit of 64 MiB"),
        ] {
            let error = outline(&[(MAIN_FILE, text)]);
            let is_placed = error.starts_with(&format!("radiusd.conf:{line}: "));
            assert!(is_placed && error.contains(cause), "{text}: {error}");
        }
    }
}
