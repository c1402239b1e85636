//! Puts lines together into entries, and follows `$INCLUDE`.

use std::path::Path;
use std::sync::Arc;

use radgate_source::{Includes, Loader, Location, Source};

use super::entry::{Entry, Value};
use super::line::{Expecting, Line};

/// Hands each entry of the file, and of those that it includes, to `take` in order.
pub(crate) fn read_entries(
    loader: &Loader,
    path: &Path,
    named_at: &Location,
    take: &mut dyn FnMut(&Entry),
) {
    Includes::default().read(loader, path, named_at, |includes, source| {
        read_file(loader, includes, source, take);
    });
}

fn read_file(
    loader: &Loader,
    includes: &mut Includes,
    source: &Arc<Source>,
    take: &mut dyn FnMut(&Entry),
) {
    let mut entry = Entry {
        source,
        line: 0,
        name: Value::default(),
        checks: Vec::new(),
        replies: Vec::new(),
    };
    let mut expecting = Expecting::NewEntry;
    let mut disabled_entry = None;
    let is_complete =
        |state: &Expecting| matches!(state, Expecting::ReplyItems | Expecting::EndOfEntry(_));
    for (span, number) in source
        .lines()
        .zip(1..)
        .take_while(|_| !loader.has_given_up())
    {
        let (start, end) = (span.start, span.end);
        let mut line = Line {
            loader,
            source,
            at: start,
            end,
        };
        if line.is_finished() {
            if is_disabled_entry(&source.bytes[span]) {
                disabled_entry = Some(number);
            }
            continue;
        }
        let indented = line.at > start;
        if let Some(disabled) = disabled_entry.take()
            && indented
            && expecting == Expecting::ReplyItems
        {
            line.warn_of_orphan(disabled, entry.line);
        }
        let is_include = line
            .rest()
            .get(..8)
            .is_some_and(|word| word.eq_ignore_ascii_case(b"$INCLUDE"));
        if (is_include || !indented) && is_complete(&expecting) {
            take(&entry);
        }
        let next = if is_include {
            line.include(|path, named_at| {
                includes.read(loader, path, named_at, |includes, source| {
                    read_file(loader, includes, source, take);
                });
            })
        } else if indented {
            line.reply_line(&expecting, &mut entry)
        } else {
            entry.line = number;
            line.first_line(&mut entry)
        };
        expecting = next.unwrap_or_else(|error| {
            loader.report(*error);
            Expecting::Anything
        });
    }
    if is_complete(&expecting) {
        take(&entry);
    }
}

/// Whether a comment reads like an entry's first line: `#name Attribute := ...`.
fn is_disabled_entry(line: &[u8]) -> bool {
    let Some(comment) = line.strip_prefix(b"#") else {
        return false;
    };
    let mut words = comment
        .split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty());
    match (words.next(), words.next(), words.next()) {
        (Some(b"DEFAULT"), None, _) => true,
        (Some(_), Some(attribute), Some(b":=" | b"==" | b"=~" | b"=")) => attribute.contains(&b'-'),
        _ => false,
    }
}
