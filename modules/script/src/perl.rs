//! `perl`: the lists are hashes, which the script changes in place.

use radgate_pipeline::expansion::{Piece, Template};
use radgate_pipeline::{Build, ListName, Lists, Module, ModuleType, Request, Scope, Section};
use radgate_radius::{Pair, known};
use radgate_source::{Setting, Table};

use crate::message::{AttributeError, LISTS, Message, Reader, TextPair};
use crate::module::{Language, Script};
use crate::settings::{self, FUNCTIONS, function_of, path_octets, warn_if_absent};
use crate::wire::{Fields, begin_field, end_field, put_all, put_field};

pub(crate) const TYPE: ModuleType = ModuleType::new("perl", build)
    .answering_queries()
    .safe_in_dry_run();

const SHIM: &str = include_str!("../shims/shim.pl");

/// The position of the function that follows those of [`FUNCTIONS`]. The shim knows it too.
const XLAT: usize = FUNCTIONS.len();
/// The keys of the functions for some values of Acct-Status-Type (RFC 2866 section 5.1).
const BY_STATUS: [(&str, u32); 2] = [("start_accounting", 1), ("stop_accounting", 2)];

struct Perl {
    /// A value of Acct-Status-Type, and the position of its function.
    by_status: Vec<(u32, usize)>,
    /// What `radiusd::xlat` can give.
    expansions: Vec<Template>,
}

/// What the script has done to one list.
struct Change {
    list: ListName,
    /// For each attribute that the list had.
    stays: Vec<bool>,
    added: Vec<Pair>,
}

fn build(name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let names = table.table("functions");
    let given = |key| names.get(key).and_then(Setting::string);
    let keys = FUNCTIONS.into_iter().chain(["xlat"]);
    let mut functions: Vec<_> = keys.map(|key| given(key).unwrap_or(key)).collect();
    let mut by_status = Vec::new();
    for (key, status) in BY_STATUS {
        if let Some(function) = given(key) {
            by_status.push((status, functions.len()));
            functions.push(function);
        }
    }
    names.finish();

    let (texts, expansions): (Vec<_>, Vec<_>) = table
        .table("expansions")
        .entries()
        .filter_map(|entry| Some((entry.key(), build.template_of(entry)?)))
        .unzip();
    let mut launch = settings::launch(name, table, build, "/usr/bin/perl", &functions);
    let filename = table.require("filename").and_then(|setting| {
        let path = setting.path()?;
        warn_if_absent(&path, &setting.location(), build);
        Some(path_octets(path))
    });
    launch.arguments.extend(["-e".into(), SHIM.into()]);
    put_field(&mut launch.set_up, filename.as_deref().unwrap_or_default());
    put_all(&mut launch.set_up, texts);
    let perl = Perl {
        by_status,
        expansions,
    };
    Some(Box::new(Script::new(perl, launch, table)))
}

impl Perl {
    /// The fields are the function, its arguments, the expansions' values, and then each list.
    fn message(&self, function: usize, arguments: &[Argument], scope: Scope) -> Message {
        let mut message = Message::new();
        put_field(&mut message.octets, &[function as u8]);
        put_nested(&mut message, |message| {
            for argument in arguments {
                message.put_text(&argument.text, argument.is_secret);
            }
        });
        put_nested(&mut message, |message| {
            for template in &self.expansions {
                let value = template.expand(scope);
                message.put_text(&value.text, value.secret);
            }
        });
        for list in LISTS {
            put_nested(&mut message, |message| {
                for pair in scope.request.lists.get(list).iter() {
                    message.put_pair(scope.dictionary, list, pair, b"");
                }
            });
        }
        message
    }
}

impl Language for Perl {
    fn function(&self, section: Section, request: &Request) -> Option<usize> {
        let has_status = |(status, _): &&(u32, usize)| {
            section == Section::Accounting
                && request.lists.request.integer(known::ACCT_STATUS_TYPE) == Some(*status)
        };
        let special = self.by_status.iter().find(has_status);
        Some(special.map_or(function_of(section), |(_, function)| *function))
    }

    fn call(&self, function: usize, scope: Scope) -> Result<Message, AttributeError> {
        Ok(self.message(function, &[], scope))
    }

    fn apply(&self, reader: Reader, hashes: Fields, to: &mut Lists) -> Result<(), AttributeError> {
        let mut changes = Vec::new();
        // An empty field is a hash that is as it was. FreeRADIUS takes one that has been emptied
        // in the same way.
        for (list, hash) in LISTS.into_iter().zip(hashes) {
            if !hash.is_empty() {
                changes.push(Change::find(list, Fields(hash), reader)?);
            }
        }
        for change in changes {
            if let Some(list) = to.get_mut(change.list) {
                let mut stays = change.stays.into_iter();
                list.retain(|_| stays.next().unwrap_or(true));
                list.extend(change.added);
            }
        }
        Ok(())
    }

    fn query(&self, query: &[Piece], scope: Scope) -> Option<Message> {
        Some(self.message(XLAT, &split_arguments(query), scope))
    }
}

impl Change {
    /// An attribute whose values are as they were is left alone, because its text may not say all
    /// about it.
    fn find(list: ListName, mut hash: Fields, reader: Reader) -> Result<Self, AttributeError> {
        let mut before: Vec<_> = reader.message.pairs_of(list).collect();
        let mut after: Vec<_> = std::iter::from_fn(|| hash.next().zip(hash.next())).collect();
        before.sort_by_key(|(name, _)| *name);
        after.sort_by_key(|(name, _)| *name);
        let is_unchanged = |name: &[u8]| named(&before, name) == named(&after, name);
        let mut added = Vec::new();
        for (name, value) in after.iter().filter(|(name, _)| !is_unchanged(name)) {
            if let Some((attribute, tag)) = reader.attribute(name) {
                added.push(reader.pair(&attribute, tag, value)?);
            }
        }
        let in_order = reader.message.pairs_of(list);
        let stays = in_order.map(|(name, _)| is_unchanged(name)).collect();
        Ok(Self { list, stays, added })
    }
}

fn named<'a, 'b>(sorted: &'a [TextPair<'b>], wanted: &[u8]) -> &'a [TextPair<'b>] {
    let from = &sorted[sorted.partition_point(|(name, _)| *name < wanted)..];
    &from[..from.partition_point(|(name, _)| *name == wanted)]
}

fn put_nested(message: &mut Message, write: impl FnOnce(&mut Message)) {
    let start = begin_field(&mut message.octets);
    write(message);
    end_field(&mut message.octets, start);
}

#[derive(Default)]
struct Argument {
    text: Vec<u8>,
    is_secret: bool,
}

/// At the admin's own spaces. A user's text never makes another argument, or one fewer.
fn split_arguments(query: &[Piece]) -> Vec<Argument> {
    let mut arguments = Vec::new();
    let mut current: Option<Argument> = None;
    for piece in query {
        if piece.substituted {
            let argument = current.get_or_insert_default();
            argument.text.extend_from_slice(&piece.text);
            argument.is_secret |= piece.secret;
            continue;
        }
        for octet in &piece.text {
            match octet {
                b' ' => arguments.extend(current.take()),
                _ => current.get_or_insert_default().text.push(*octet),
            }
        }
    }
    arguments.extend(current);
    arguments
}
