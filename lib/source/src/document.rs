//! A TOML file as a whole: its encoding and its syntax.

use std::sync::Arc;

use toml::de::DeTable;

use super::{Diagnostic, Loader, Source, Table, describe_character};

/// The keys whose values are names, or patterns for names. None of them holds a secret.
#[rustfmt::skip]
const NAME_KEYS: [&str; 18] = [
    "tags", "name", "group", "groups", "user_name", "domain", "realm", "realms", "pool", "servers",
    "site", "certificate_name", "server_name", "psk_identity", "base_dn", "filter", "user_filter",
    "default_profile",
];

/// Hands the top-level table to `read`, unless the file is not TOML.
pub fn read_toml<T>(
    loader: &Loader,
    source: &Arc<Source>,
    read: impl FnOnce(&Table) -> T,
) -> Option<T> {
    let text = with_legacy_comments_blanked(loader, source)?;
    let document = DeTable::parse(&text)
        .map_err(|error| loader.report(syntax_error(source, &error)))
        .ok()?;
    let root = Table::new(loader, source, 0..0, Some(document.get_ref()));
    warn_of_lookalike_names(&root);
    let result = read(&root);
    root.finish();
    Some(result)
}

/// Every key, since the admin's own names are keys, and the values that are compared with names.
fn warn_of_lookalike_names(table: &Table) {
    for setting in table.entries() {
        let loader = table.loader();
        loader.warn_of_lookalike_in(setting.key(), &setting.key_location());
        for item in setting.one_or_list() {
            if item.is_table() {
                item.table().iter().for_each(warn_of_lookalike_names);
            } else if let Some(text) = item.as_str().filter(|_| NAME_KEYS.contains(&setting.key()))
            {
                loader.warn_of_lookalike_in(text, &item.location());
            }
        }
    }
}

/// TOML must be UTF-8, but a comment in a legacy code page harms nobody. In a value, there is no
/// telling which character was meant.
fn with_legacy_comments_blanked(loader: &Loader, source: &Arc<Source>) -> Option<String> {
    let mut text = String::with_capacity(source.bytes.len());
    let mut scanned = 0;
    let mut state = LineState::default();
    for chunk in source.bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        if chunk.invalid().is_empty() {
            continue;
        }
        state.advance(&text.as_bytes()[scanned..]);
        scanned = text.len();
        if !state.in_comment {
            let found = describe_character(chunk.invalid());
            let error =
                Diagnostic::error(&source.at(scanned..scanned + 1), format!("found {found}"));
            loader.report(error.help("save the file as UTF-8"));
            return None;
        }
        text.extend(chunk.invalid().iter().map(|_| '?'));
    }
    Some(text)
}

#[derive(Default)]
struct LineState {
    in_comment: bool,
    quote: Option<u8>,
    escaped: bool,
}

impl LineState {
    fn advance(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            match (byte, self.quote) {
                (b'\n', _) => *self = Self::default(),
                _ if self.in_comment => {}
                _ if self.escaped => self.escaped = false,
                (b'\\', Some(b'"')) => self.escaped = true,
                (b'"' | b'\'', None) => self.quote = Some(byte),
                (b'#', None) => self.in_comment = true,
                (_, Some(quote)) if byte == quote => self.quote = None,
                _ => {}
            }
        }
    }
}

fn syntax_error(source: &Arc<Source>, error: &toml::de::Error) -> Diagnostic {
    let location = source.at(error.span().unwrap_or(0..0));
    let diagnostic = Diagnostic::error(&location, error.message().trim());
    let line_number = location.place().line as usize;
    let line = &source.bytes[source.lines().nth(line_number - 1).unwrap_or(0..0)];
    let unusual = (0..line.len())
        .map(|at| describe_character(&line[at..]))
        .find(|description| description.contains("(type"));
    match unusual {
        Some(character) => diagnostic.help(format!("the line has {character}")),
        None if error.message().contains("escape") || line.ends_with(b"\\\"") => {
            diagnostic.help("inside 'single quotes' a backslash is an ordinary character")
        }
        None => diagnostic,
    }
}
