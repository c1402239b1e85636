use std::path::Path;
use std::sync::Arc;

use radgate_radius::dictionary::{DictionaryBuilder, FileParser};

use super::{Diagnostic, Includes, Loader, Location, Source, describe_character};

/// Loads a dictionary file, and those that it includes, on top of what `builder` has.
pub fn load_dictionary(
    loader: &Loader,
    path: &Path,
    named_at: &Location,
    builder: &mut DictionaryBuilder,
) {
    let mut reading = Reading {
        loader,
        builder,
        lines: Vec::new(),
    };
    Includes::default().read(loader, path, named_at, |includes, source| {
        reading.file(includes, source);
    });
    for unused in reading.builder.take_unused_values() {
        let location = reading.lines[unused.origin].narrowed_to(unused.attribute.as_bytes());
        let message = format!("`{}` has values but no ATTRIBUTE line", unused.attribute);
        loader.warn(|| Diagnostic::warning(&location, message).lint("unused-value-name"));
    }
}

struct Reading<'a> {
    loader: &'a Loader,
    builder: &'a mut DictionaryBuilder,
    lines: Vec<Location>,
}

impl Reading<'_> {
    fn file(&mut self, includes: &mut Includes, source: &Arc<Source>) {
        let loader = self.loader;
        let mut parser = FileParser::default();
        for span in source.lines().take_while(|_| !loader.has_given_up()) {
            let part = |columns: std::ops::Range<usize>| {
                source.at(span.start + columns.start..span.start + columns.end)
            };
            let bytes = &source.bytes[span.clone()];
            let before_comment = &bytes[..memchr::memchr(b'#', bytes).unwrap_or(bytes.len())];
            let line = match str::from_utf8(before_comment) {
                Ok(line) => line,
                Err(error) => {
                    let at = error.valid_up_to();
                    let message = format!("found {}", describe_character(&bytes[at..]));
                    let error = Diagnostic::error(&part(at..at + 1), message);
                    loader.report(error.help("save the file as UTF-8"));
                    continue;
                }
            };
            self.lines.push(source.at(span.clone()));
            match parser.read_line(line, self.lines.len() - 1, self.builder) {
                Ok(None) => {}
                Ok(Some(include)) => {
                    let named_at = part(include.path);
                    for path in Includes::resolve(loader, named_at.bytes(), &named_at) {
                        if !include.optional || path.exists() {
                            includes.read(loader, &path, &named_at, |includes, source| {
                                self.file(includes, source);
                            });
                        }
                    }
                }
                Err(error) => loader.report(
                    Diagnostic::error(&part(error.columns), error.message)
                        .suggestion(error.suggestion),
                ),
            }
        }
    }
}
