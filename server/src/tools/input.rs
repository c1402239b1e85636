//! Requests in radclient's text form, from wherever a command gets them.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use radgate_radius::text_form::{TextError, paragraphs};
use radgate_radius::{Dictionary, PairList};
use radgate_source::{Diagnostic, Location, Source, decode};

use super::output::{print_diagnostics, wants_colour};

/// Room for some 100,000 requests. `replay` and `bench` are for more.
const MAX_INPUT_BYTES: u64 = 16 << 20;

pub(crate) fn from_arguments(name: &str, arguments: &[String]) -> Arc<Source> {
    Source::new(name, PathBuf::new(), arguments.join("\n").into_bytes())
}

pub(crate) fn from_stdin() -> Result<Arc<Source>> {
    if io::stdin().is_terminal() {
        eprintln!(
            "Type a request, such as `User-Name = bob, User-Password = secret`, then press Ctrl-D."
        );
    }
    let text = read_text(io::stdin()).context("cannot read standard input")?;
    Ok(Source::new("stdin", PathBuf::new(), text))
}

/// It may be a pipe, and `-` is standard input.
pub(crate) fn from_file(path: &Path) -> Result<Arc<Source>> {
    if path == "-" {
        return from_stdin();
    }
    let name = path.display().to_string();
    let text = File::open(path).map_err(Into::into).and_then(read_text);
    let text = text.with_context(|| format!("cannot read {name}"))?;
    Ok(Source::new(&name, path.to_owned(), text))
}

fn read_text(reader: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.take(MAX_INPUT_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_INPUT_BYTES,
        "it is longer than the limit of {} MiB",
        MAX_INPUT_BYTES >> 20
    );
    Ok(decode(bytes)?)
}

/// Each packet's attributes, and where they stand.
pub(crate) fn packets(
    source: &Arc<Source>,
    dictionary: &Dictionary,
) -> Result<Vec<(Location, PairList)>> {
    each_paragraph(source, |text| {
        let mut attributes = PairList::new();
        dictionary.parse_pairs(text, &mut attributes)?;
        Ok(attributes)
    })
}

/// Stops at the first mistake.
pub(crate) fn each_paragraph<T>(
    source: &Arc<Source>,
    parse: impl Fn(&[u8]) -> Result<T, TextError>,
) -> Result<Vec<(Location, T)>> {
    let mut found = Vec::new();
    for span in paragraphs(&source.bytes) {
        let parsed = parse(&source.bytes[span.clone()]).map_err(|error| {
            let location = source.at(span.start + error.span.start..span.start + error.span.end);
            InputError::at(&location, error.message)
        })?;
        warn_of_code_page(&source.at(span.clone()));
        found.push((source.at(span), parsed));
    }
    Ok(found)
}

/// Such bytes may be what a NAS sends, so they are used. More often an editor chose them.
fn warn_of_code_page(packet: &Location) {
    let is_suspect =
        |line: &&[u8]| !line.trim_ascii().starts_with(b"#") && str::from_utf8(line).is_err();
    if let Some(line) = packet.bytes().split(|&byte| byte == b'\n').find(is_suspect) {
        let message = "this line is not UTF-8, and its bytes are used as they are";
        let warning = Diagnostic::warning(&packet.narrowed_to(line), message);
        print_diagnostics(&[
            warning.help("save the file as UTF-8, or write such a byte as `\\353`")
        ]);
    }
}

/// An error that is drawn with the line that it is about.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.render(wants_colour(&io::stderr())))]
pub(crate) struct InputError(Box<Diagnostic>);

impl InputError {
    pub(crate) fn at(location: &Location, message: impl Into<String>) -> Self {
        Self(Box::new(Diagnostic::error(location, message)))
    }
}
